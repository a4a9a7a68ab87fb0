# The CBM-Z gas-phase mechanism: 77 species and 172 reactions.
#
# Sources
#   Mechanism   Zaveri and Peters (1999), J. Geophys. Res. 104, 30387-30415. The constants are those
#               of its listing in the WRF model (chem/module_cbmz.F), and for terpenes
#               cbmz_mosaic.eqn. Only the numbers are used. docs/cbmz.md lists the choices made
#               where listings disagree.
#   Photolysis  Clear-sky fits of the Master Chemical Mechanism: Saunders et al. (2003),
#               Atmos. Chem. Phys. 3, 161-180.
#   Ranges      Aufiero and Janson (2022), arXiv:2208.05885. The weather ranges are ours.
#
# Rate constants are in molecules, cm3 and seconds. cbmz.py defines each rate law.

# Each species starts uniformly between 0 and `most` ppb. N and S count its atoms.
species:
  H2SO4: {most: 1, S: 1}
  HNO3: {most: 10, N: 1}
  HCl: {most: 10}
  NH3: {most: 10, N: 1}
  NO: {most: 10, N: 1}
  NO2: {most: 10, N: 1}
  NO3: {most: 0.1, N: 1}
  N2O5: {most: 0.1, N: 2}
  HONO: {most: 0.2, N: 1}
  HNO4: {most: 2, N: 1}
  O3: {most: 200}
  O1D: {most: 0.1}
  O3P: {most: 0.1}
  OH: {most: 0.1}
  HO2: {most: 0.5}
  H2O2: {most: 20}
  CO: {most: 500}
  SO2: {most: 20, S: 1}
  CH4: {most: 1900}
  C2H6: {most: 2}
  CH3O2: {most: 2}
  ETHP: {most: 2}
  HCHO: {most: 20}
  CH3OH: {most: 20}
  ANOL: {most: 20}
  CH3OOH: {most: 20}
  ETHOOH: {most: 5}
  ALD2: {most: 10}
  HCOOH: {most: 5}
  RCOOH: {most: 10}
  C2O3: {most: 10}
  PAN: {most: 10, N: 1}
  ARO1: {most: 10}
  ARO2: {most: 10}
  ALK1: {most: 10}
  OLE1: {most: 10}
  API1: {most: 10}
  API2: {most: 10}
  LIM1: {most: 10}
  LIM2: {most: 10}
  PAR: {most: 50}
  AONE: {most: 50}
  MGLY: {most: 50}
  ETH: {most: 50}
  OLET: {most: 50}
  OLEI: {most: 50}
  TOL: {most: 50}
  XYL: {most: 50}
  CRES: {most: 1}
  TO2: {most: 10}
  CRO: {most: 10}
  OPEN: {most: 10}
  ONIT: {most: 10, N: 1}
  ROOH: {most: 10}
  RO2: {most: 10}
  ANO2: {most: 10}
  NAP: {most: 10, N: 1}
  XO2: {most: 10}
  XPAR: {most: 10}
  ISOP: {most: 10}
  ISOPRD: {most: 10}
  ISOPP: {most: 10}
  ISOPN: {most: 10, N: 1}
  ISOPO2: {most: 10}
  API: {most: 10}
  LIM: {most: 10}
  DMS: {most: 0.1, S: 1}
  MSA: {most: 0.5, S: 1}
  DMSO: {most: 0.1, S: 1}
  DMSO2: {most: 0.2, S: 1}
  CH3SO2H: {most: 0.1, S: 1}
  CH3SCH2OO: {most: 0.1, S: 1}
  CH3SO2: {most: 0.1, S: 1}
  CH3SO3: {most: 0.1, S: 1}
  CH3SO2OO: {most: 0.1, S: 1}
  CH3SO2CH2OO: {most: 0.1, S: 1}
  SULFHOX: {most: 0.1, S: 1}

# Uniform, and constant through a run: kelvin, atmospheres, percent, and the cosine of the solar
# zenith angle (night unless positive).
weather:
  T: [280, 310]
  P: [0.9, 1.1]
  RH: [10, 90]
  COS_SZA: [-1, 1]

# Mole fractions of the gases that never change. Water follows from the weather.
air: {O2: 0.21, N2: 0.79, H2: 5.8e-07}

# Saturation pressure in atm: exp of this polynomial, with no constant, in 1 - boiling / T.
water: {boiling: 373.15, powers: [13.3185, -1.976, -0.6445, -0.1299]}

# J is the sum of l c^m exp(-n / c) over the terms [l, m, n], where c is COS_SZA.
photolysis:
  O3_O1D: [[6.073e-05, 1.743, 0.474]]
  O3_O3P: [[0.0004775, 0.298, 0.08]]
  H2O2: [[1.041e-05, 0.723, 0.279]]
  NO2: [[0.01165, 0.244, 0.267]]
  NO3: [[0.02485, 0.168, 0.108], [0.1747, 0.155, 0.125]]
  HONO: [[0.002644, 0.261, 0.288]]
  HNO3: [[9.312e-07, 1.23, 0.307]]
  HCHO_radical: [[4.642e-05, 0.762, 0.353]]
  HCHO_molecular: [[6.853e-05, 0.477, 0.323]]
  HNO4: [[6.8735e-06, 0.244, 0.267]]
  N2O5: []

# A peroxy radical reacts with all ten. With itself k = A exp(C / T); with another, twice the
# geometric mean of their two constants, unless the pair is listed.
peroxy:
  CH3O2: {A: 2.5e-13, C: 190}
  ETHP: {A: 6.8e-14, C: 0}
  RO2: {A: 5.3e-16, C: 1980}
  C2O3: {A: 2.9e-12, C: 500}
  ANO2: {A: 8e-12, C: 0}
  NAP: {A: 1e-12, C: 0}
  ISOPP: {A: 3.1e-14, C: 1000}
  ISOPN: {A: 3.1e-14, C: 1000}
  ISOPO2: {A: 3.1e-14, C: 1000}
  XO2: {A: 3.1e-14, C: 1000}
peroxy_pairs:
  CH3O2 + C2O3: {A: 1.3e-12, C: 640}

# [equation, rate law, constants]. A gas in brackets enters the rate but is not used up.
reactions:
  background:
    - [NO2 -> NO + O3P, photolysis, {channel: NO2}]
    - [NO3 -> 0.11 NO + 0.89 NO2 + 0.89 O3P, photolysis, {channel: NO3}]
    - [HONO -> NO + OH, photolysis, {channel: HONO}]
    - [HNO3 -> NO2 + OH, photolysis, {channel: HNO3}]
    - [HNO4 -> NO2 + HO2, photolysis, {channel: HNO4}]
    - [N2O5 -> NO2 + NO3, photolysis, {channel: N2O5}]
    - [O3 -> O3P, photolysis, {channel: O3_O3P}]
    - [O3 -> O1D, photolysis, {channel: O3_O1D}]
    - [H2O2 -> 2 OH, photolysis, {channel: H2O2}]
    - [O1D + (O2) -> O3P, arrhenius, {A: 3.2e-11, C: 70}]
    - [O1D + (N2) -> O3P, arrhenius, {A: 1.8e-11, C: 110}]
    - [O1D + (H2O) -> 2 OH, arrhenius, {A: 2.2e-10}]
    - [O3P + (O2) -> O3, termolecular, {A: 6e-34, n: -2.3}]
    - [O3P + O3 ->, arrhenius, {A: 8e-12, C: -2060}]
    - [O3P + NO2 -> NO, arrhenius, {A: 6.5e-12, C: 120}]
    - [O3P + NO2 -> NO3, troe, {k0: 9e-32, n0: -2, kinf: 2.2e-11, ninf: 0}]
    - [O3P + NO -> NO2, troe, {k0: 9e-32, n0: -1.5, kinf: 3e-11, ninf: 0}]
    - [O3 + NO -> NO2, arrhenius, {A: 2e-12, C: -1400}]
    - [O3 + NO2 -> NO3, arrhenius, {A: 1.2e-13, C: -2450}]
    - [O3 + OH -> HO2, arrhenius, {A: 1.6e-12, C: -940}]
    - [O3 + HO2 -> OH, arrhenius, {A: 1.1e-14, C: -500}]
    - [OH + (H2) -> HO2, arrhenius, {A: 5.5e-12, C: -2000}]
    - [OH + NO -> HONO, troe, {k0: 7e-31, n0: -2.6, kinf: 3.6e-11, ninf: -0.1}]
    - [OH + NO2 -> HNO3, troe, {k0: 2.5e-30, n0: -4.4, kinf: 1.6e-11, ninf: -1.7}]
    - [OH + NO3 -> NO2 + HO2, arrhenius, {A: 2.2e-11}]
    - [OH + HONO -> NO2, arrhenius, {A: 1.8e-11, C: -390}]
    - [OH + HNO3 -> NO3,
       oh_hno3, {A0: 7.2e-15, C0: 785, A2: 4.1e-16, C2: 1440, A3: 1.9e-33, C3: 725}]
    - [OH + HNO4 -> NO2, arrhenius, {A: 1.3e-12, C: 380}]
    - [OH + HO2 ->, arrhenius, {A: 4.8e-11, C: 250}]
    - [OH + H2O2 -> HO2, arrhenius, {A: 2.9e-12, C: -160}]
    - [HO2 + HO2 -> H2O2, ho2_self, {A1: 2.3e-13, C1: 600, A2: 1.7e-33, C2: 1000, Aw: 1, Cw: 0}]
    - [HO2 + HO2 + (H2O) -> H2O2,
       ho2_self, {A1: 2.3e-13, C1: 600, A2: 1.7e-33, C2: 1000, Aw: 1.4e-21, Cw: 2200}]
    - [HO2 + NO -> NO2 + OH, arrhenius, {A: 3.5e-12, C: 250}]
    - [HO2 + NO2 -> HNO4, troe, {k0: 1.8e-31, n0: -3.2, kinf: 4.7e-12, ninf: -1.4}]
    - [HO2 + NO2 -> HONO, arrhenius, {A: 5e-16}]
    - [HNO4 -> NO2 + HO2,
       troe_reverse, {k0: 1.8e-31, n0: -3.2, kinf: 4.7e-12, ninf: -1.4, A: 4.8e+26, C: -10900}]
    - [NO3 + NO -> 2 NO2, arrhenius, {A: 1.5e-11, C: 170}]
    - [NO3 + NO2 -> NO + NO2, arrhenius, {A: 4.5e-14, C: -1260}]
    - [NO3 + NO2 -> N2O5, troe, {k0: 2.2e-30, n0: -3.9, kinf: 1.5e-12, ninf: -0.7}]
    - [NO3 + NO3 -> 2 NO2, arrhenius, {A: 8.5e-13, C: -2450}]
    - [NO3 + HO2 -> 0.7 NO2 + 0.3 HNO3 + 0.7 OH, arrhenius, {A: 3.5e-12}]
    - [N2O5 + (H2O) -> 2 HNO3, arrhenius, {A: 2e-21}]
    - [N2O5 -> NO2 + NO3,
       troe_reverse, {k0: 2.2e-30, n0: -3.9, kinf: 1.5e-12, ninf: -0.7, A: 3.7e+26, C: -11000}]
    - [CO + OH -> HO2, co_oh, {A: 1.5e-13, b: 8.18e-23}]
    - [SO2 + OH -> HO2 + H2SO4, troe, {k0: 3e-31, n0: -3.3, kinf: 1.5e-12, ninf: 0}]
    - [OH + CH4 -> CH3O2, arrhenius, {A: 2.8e-14, n: 0.667, C: -1575}]
    - [C2H6 + OH -> ETHP, arrhenius, {A: 1.5e-17, n: 2, C: -492}]
    - [CH3OH + OH -> HO2 + HCHO, arrhenius, {A: 6.7e-12, C: -600}]
    - [HCHO -> 2 HO2 + CO, photolysis, {channel: HCHO_radical}]
    - [HCHO -> CO, photolysis, {channel: HCHO_molecular}]
    - [HCHO + OH -> HO2 + CO, arrhenius, {A: 1e-11}]
    - [HCHO + NO3 -> HNO3 + HO2 + CO, arrhenius, {A: 3.4e-13, C: -1900}]
    - [CH3OOH -> OH + HO2 + HCHO, photolysis, {channel: H2O2, scale: 0.7}]
    - [ETHOOH -> OH + HO2 + ALD2, photolysis, {channel: H2O2, scale: 0.7}]
    - [CH3OOH + OH -> 0.3 OH + 0.7 CH3O2 + 0.3 HCHO, arrhenius, {A: 3.8e-12, C: 200}]
    - [ETHOOH + OH -> 0.5 OH + 0.5 ETHP + 0.5 ALD2, arrhenius, {A: 3.8e-12, C: 200}]
    - [CH3O2 + NO -> NO2 + HO2 + HCHO, arrhenius, {A: 3e-12, C: 280}]
    - [ETHP + NO -> NO2 + HO2 + ALD2, arrhenius, {A: 2.6e-12, C: 365}]
    - [CH3O2 + NO3 -> NO2 + HO2 + HCHO, arrhenius, {A: 1.1e-12}]
    - [ETHP + NO3 -> NO2 + HO2 + ALD2, arrhenius, {A: 2.5e-12}]
    - [CH3O2 + HO2 -> CH3OOH, arrhenius, {A: 3.8e-13, C: 800}]
    - [ETHP + HO2 -> ETHOOH, arrhenius, {A: 7.5e-13, C: 700}]
    - [CH3O2 -> 0.32 HO2 + 0.66 HCHO + 0.34 CH3OH, peroxy, {}]
    - [ETHP -> 0.6 HO2 + 0.2 C2H6 + 0.8 ALD2, peroxy, {}]
    - [ANOL + OH -> HO2 + ALD2, arrhenius, {A: 7e-12, C: -235}]
  urban:
    - [PAR + OH -> RO2, arrhenius, {A: 8.1e-13}]
    - [ALD2 -> HO2 + CO + CH3O2, photolysis, {channel: NO2, scale: 0.00046}]
    - [ALD2 + OH -> C2O3, arrhenius, {A: 5.6e-12, C: 270}]
    - [ALD2 + NO3 -> HNO3 + C2O3, arrhenius, {A: 1.4e-12, C: -1900}]
    - [AONE -> CH3O2 + C2O3, photolysis, {channel: NO2, scale: 7.8e-05}]
    - [AONE + OH -> ANO2, arrhenius, {A: 5.3e-18, n: 2, C: -230}]
    - [MGLY -> HO2 + CO + C2O3, photolysis, {channel: HCHO_radical, scale: 9.64}]
    - [MGLY + OH -> C2O3 + XO2, arrhenius, {A: 1.7e-11}]
    - [MGLY + NO3 -> HNO3 + CO + C2O3, arrhenius, {A: 1.4e-12, C: -1900}]
    - [ETH + O3 -> 0.12 OH + 0.22 HO2 + 0.24 CO + HCHO + 0.52 HCOOH,
       arrhenius, {A: 1.2e-14, C: -2630}]
    - [ETH + OH -> HO2 + 1.56 HCHO + 0.22 ALD2 + XO2,
       troe, {k0: 1e-28, n0: -0.8, kinf: 8.8e-12, ninf: 0}]
    - [OLET + O3 -> 0.33 OH + 0.26 HO2 + 0.31 CO + 0.03 CH3OH + 0.57 HCHO + 0.47 ALD2 + 0.22 HCOOH + 0.04 MGLY + 0.09 RCOOH + 0.07 CH3O2 + 0.06 ETHP + 0.13 C2O3 + 0.03 RO2 + 1.06 XPAR,
       arrhenius, {A: 4.2e-15, C: -1800}]
    - [OLEI + O3 -> 0.6 OH + 0.22 HO2 + 0.3 CO + 0.04 CH3OH + 1.03 ALD2 + 0.07 AONE + 0.07 MGLY + 0.16 RCOOH + 0.1 CH3O2 + 0.05 ETHP + 0.19 C2O3 + 0.09 RO2 + 0.11 ANO2 + 2.26 XPAR,
       arrhenius, {A: 8.9e-16, C: -392}]
    - [OLET + OH -> HO2 + HCHO + ALD2 + XO2 + XPAR, arrhenius, {A: 5.8e-12, C: 478}]
    - [OLEI + OH -> HO2 + 1.77 ALD2 + 0.23 AONE + XO2 + 2.23 XPAR, arrhenius, {A: 2.9e-11, C: 255}]
    - [OLET + NO3 -> NAP, arrhenius, {A: 3.1e-13, C: -1010}]
    - [OLEI + NO3 -> NAP, arrhenius, {A: 2.5e-12}]
    - [TOL + OH -> 0.2 HO2 + 0.12 CRES + 0.8 TO2 + 0.08 XO2, arrhenius, {A: 2.1e-12, C: 322}]
    - [XYL + OH -> 0.55 HO2 + 1.1 PAR + 0.8 MGLY + 0.05 CRES + 0.45 TO2 + 0.5 XO2,
       arrhenius, {A: 1.7e-11, C: 116}]
    - [TO2 + NO -> 0.95 NO2 + 0.95 HO2 + 0.95 OPEN + 0.05 ONIT, arrhenius, {A: 8.1e-12}]
    - [CRES + OH -> 0.6 HO2 + 0.4 CRO + 0.3 OPEN + 0.6 XO2, arrhenius, {A: 4.1e-11}]
    - [CRES + NO3 -> HNO3 + CRO, arrhenius, {A: 2.2e-11}]
    - [CRO + NO2 -> ONIT, arrhenius, {A: 1.4e-11}]
    - [OPEN + OH -> 2 HO2 + 2 CO + HCHO + C2O3 + XO2, arrhenius, {A: 3e-11}]
    - [OPEN -> HO2 + CO + C2O3, photolysis, {channel: HCHO_radical, scale: 9.04}]
    - [OPEN + O3 -> 0.08 OH + 0.76 HO2 + 0.69 CO + 0.7 HCHO + 0.03 ALD2 + 0.2 MGLY + 0.62 C2O3 + 0.03 XO2,
       arrhenius, {A: 5.4e-17, C: -500}]
    - [ROOH -> OH + 0.9 HO2 + 0.3 ALD2 + 0.74 AONE + 0.1 ETHP + 0.4 XO2 + 1.98 XPAR,
       photolysis, {channel: H2O2, scale: 0.7}]
    - [ROOH + OH -> 0.23 OH + 0.04 ALD2 + 0.19 MGLY + 0.77 RO2 + 0.42 XPAR,
       arrhenius, {A: 3.8e-12, C: 200}]
    - [ONIT + OH -> NAP, arrhenius, {A: 1.6e-11, C: -540}]
    - [ONIT -> NO2 + 0.9 HO2 + 0.3 ALD2 + 0.74 AONE + 0.1 ETHP + 0.4 XO2 + 1.98 XPAR,
       photolysis, {channel: NO2, scale: 0.0001}]
    - [C2O3 + NO2 -> PAN, troe, {k0: 9.7e-29, n0: -5.6, kinf: 9.3e-12, ninf: -1.5}]
    - [PAN -> NO2 + C2O3,
       troe_reverse, {k0: 9.7e-29, n0: -5.6, kinf: 9.3e-12, ninf: -1.5, A: 1.1e+28, C: -14000}]
    - [RO2 + NO -> 0.84 NO2 + 0.76 HO2 + 0.25 ALD2 + 0.62 AONE + 0.16 ONIT + 0.08 ETHP + 0.34 XO2 + 1.68 XPAR,
       arrhenius, {A: 4e-12}]
    - [C2O3 + NO -> NO2 + CH3O2, arrhenius, {A: 5.3e-12, C: 360}]
    - [ANO2 + NO -> NO2 + HCHO + C2O3, arrhenius, {A: 4e-12}]
    - [NAP + NO -> 1.5 NO2 + 0.5 HO2 + 0.5 HCHO + 0.5 ALD2 + 0.5 ONIT + XPAR, arrhenius, {A: 4e-12}]
    - [XO2 + NO -> NO2, arrhenius, {A: 4e-12}]
    - [RO2 + NO3 -> NO2 + 0.9 HO2 + 0.3 ALD2 + 0.74 AONE + 0.1 ETHP + 0.4 XO2 + 1.98 XPAR,
       arrhenius, {A: 2.5e-12}]
    - [C2O3 + NO3 -> NO2 + CH3O2, arrhenius, {A: 4e-12}]
    - [ANO2 + NO3 -> NO2 + HCHO + C2O3, arrhenius, {A: 1.2e-12}]
    - [NAP + NO3 -> 1.5 NO2 + 0.5 HO2 + 0.5 HCHO + 0.5 ALD2 + 0.5 ONIT + XPAR,
       arrhenius, {A: 4e-12}]
    - [XO2 + NO3 -> NO2, arrhenius, {A: 2.5e-12}]
    - [RO2 + HO2 -> ROOH, arrhenius, {A: 1.7e-13, C: 1300}]
    - [C2O3 + HO2 -> 0.4 O3 + 0.4 RCOOH, arrhenius, {A: 4.5e-13, C: 1000}]
    - [ANO2 + HO2 -> ROOH, arrhenius, {A: 1.2e-13, C: 1300}]
    - [NAP + HO2 -> ONIT, arrhenius, {A: 1.7e-13, C: 1300}]
    - [XO2 + HO2 ->, arrhenius, {A: 1.7e-13, C: 1300}]
    - [RO2 -> 0.54 HO2 + 0.21 ALD2 + 0.57 AONE + 0.06 ETHP + 0.24 XO2 + 1.25 XPAR, peroxy, {}]
    - [C2O3 -> CH3O2, peroxy, {}]
    - [ANO2 -> 0.7 HCHO + 0.15 AONE + 0.15 MGLY + 0.7 C2O3, peroxy, {}]
    - [NAP -> 0.5 NO2 + 0.5 HCHO + 0.5 ALD2 + 0.5 ONIT + XPAR, peroxy, {}]
    - [XO2 ->, peroxy, {}]
    - [PAR + XPAR ->, arrhenius, {A: 1e-11}]
  isoprene:
    - [ISOP + OH -> 0.08 XO2 + ISOPP, arrhenius, {A: 2.6e-11, C: 409}]
    - [ISOP + O3 -> 0.27 OH + 0.07 HO2 + 0.07 CO + 0.6 HCHO + 0.15 ALD2 + 0.2 C2O3 + 0.2 XO2 + 0.65 ISOPRD + 0.39 RCOOH,
       arrhenius, {A: 1.2e-14, C: -2013}]
    - [ISOP + NO3 -> ISOPN, arrhenius, {A: 3e-12, C: -446}]
    - [ISOPRD -> 0.33 HO2 + 0.33 CO + 0.2 HCHO + 0.07 ALD2 + 0.03 AONE + 0.7 CH3O2 + 0.97 C2O3,
       photolysis, {channel: HCHO_molecular, scale: 0.025}]
    - [ISOPRD + OH -> 0.5 C2O3 + 0.2 XO2 + 0.5 ISOPO2, arrhenius, {A: 3.3e-11}]
    - [ISOPRD + O3 -> 0.27 OH + 0.1 HO2 + 0.16 CO + 0.15 HCHO + 0.02 ALD2 + 0.09 AONE + 0.85 MGLY + 0.05 CH3O2 + 0.11 C2O3 + 0.07 XO2 + 0.46 RCOOH,
       arrhenius, {A: 7e-18}]
    - [ISOPRD + NO3 -> 0.07 HNO3 + 0.93 HO2 + 0.64 CO + 1.86 PAR + 0.28 HCHO + 0.28 ALD2 + 0.93 ONIT + 0.07 C2O3 + 0.93 XO2,
       arrhenius, {A: 1e-15}]
    - [ISOPP + NO -> 0.91 NO2 + 0.91 HO2 + 0.18 PAR + 0.63 HCHO + 0.09 ONIT + 0.91 ISOPRD,
       arrhenius, {A: 4e-12}]
    - [ISOPN + NO -> 1.2 NO2 + 0.8 HO2 + 1.6 PAR + 0.8 ALD2 + 0.8 ONIT + 0.2 ISOPRD,
       arrhenius, {A: 4e-12}]
    - [ISOPO2 + NO -> NO2 + HO2 + 0.59 CO + 0.25 HCHO + 0.55 ALD2 + 0.63 AONE + 0.34 MGLY,
       arrhenius, {A: 4e-12}]
    - [ISOPP + HO2 -> ROOH, arrhenius, {A: 1.7e-13, C: 1300}]
    - [ISOPN + HO2 -> 2 PAR + ONIT, arrhenius, {A: 1.7e-13, C: 1300}]
    - [ISOPO2 + HO2 -> ROOH, arrhenius, {A: 1.7e-13, C: 1300}]
    - [ISOPP -> ISOPRD, peroxy, {}]
    - [ISOPN -> 2 PAR + ALD2 + ONIT, peroxy, {}]
    - [ISOPO2 -> 0.5 ALD2 + 0.5 AONE, peroxy, {}]
  dms:
    - [DMS + OH -> CH3SCH2OO, arrhenius, {A: 9.6e-12, C: -234}]
    - [DMS + NO3 -> HNO3 + CH3SCH2OO, arrhenius, {A: 1.4e-13, C: 500}]
    - [DMS + O3P -> CH3O2 + CH3SO2, arrhenius, {A: 1.3e-11, C: 409}]
    - [DMS + OH -> 0.965 HO2 + 0.035 CH3O2 + 0.965 DMSO + 0.035 CH3SO2,
       dms_oh_addition, {C1: -234, A2: 8.46e-10, C2: 7230, A3: 2.68e-10, C3: 7810, D1: 1.04e+11, D2: 88.1, C4: 7460, A_abs: 9.6e-12, C_abs: -234}]
    - [CH3SCH2OO + NO -> NO2 + HCHO + CH3SO2, arrhenius, {A: 8e-12}]
    - [CH3SCH2OO + CH3O2 -> HO2 + 2 HCHO + CH3SO2, arrhenius, {A: 1.8e-13}]
    - [CH3SCH2OO + CH3SO2 -> HCHO + CH3SO2 + CH3SO3, arrhenius, {A: 2.5e-13}]
    - [CH3SCH2OO + CH3SCH2OO -> 1.85 CH3SO2 + 0.15 SULFHOX, arrhenius, {A: 8.6e-14}]
    - [DMSO + OH -> 0.27 HO2 + 0.73 CH3O2 + 0.27 DMSO2 + 0.73 CH3SO2H, arrhenius, {A: 5.8e-11}]
    - [DMSO2 + OH -> CH3SO2CH2OO, arrhenius, {A: 1e-14}]
    - [CH3SO2CH2OO + NO -> NO2 + HCHO + CH3SO2, arrhenius, {A: 5e-12}]
    - [CH3SO2CH2OO + CH3O2 -> HO2 + 2 HCHO + CH3SO2, arrhenius, {A: 1.8e-13}]
    - [CH3SO2H + HO2 -> H2O2 + CH3SO2, arrhenius, {A: 1e-15}]
    - [CH3SO2H + NO3 -> HNO3 + CH3SO2, arrhenius, {A: 1e-13}]
    - [CH3SO2H + CH3O2 -> CH3OOH + CH3SO2, arrhenius, {A: 1e-15}]
    - [CH3SO2H + OH -> CH3SO2, arrhenius, {A: 1.6e-11}]
    - [CH3SO2H + CH3SO3 -> MSA + CH3SO2, arrhenius, {A: 1e-13}]
    - [CH3SO2 -> SO2 + CH3O2, arrhenius, {A: 2.5e+13, C: -8686}]
    - [CH3SO2 + NO2 -> NO + CH3SO3, arrhenius, {A: 1e-14}]
    - [CH3SO2 + O3 -> CH3SO3, arrhenius, {A: 5e-15}]
    - [CH3SO2 + HO2 -> OH + CH3SO3, arrhenius, {A: 2.5e-13}]
    - [CH3SO2 + CH3O2 -> HO2 + HCHO + CH3SO3, arrhenius, {A: 2.5e-13}]
    - [CH3SO2 + OH -> MSA, arrhenius, {A: 5e-11}]
    - [CH3SO2 + (O2) -> CH3SO2OO, arrhenius, {A: 2.6e-18}]
    - [CH3SO2OO -> CH3SO2, arrhenius, {A: 3.3}]
    - [CH3SO2OO + NO -> NO2 + CH3SO3, arrhenius, {A: 1e-11}]
    - [CH3SO2OO + CH3O2 -> HO2 + HCHO + CH3SO3, arrhenius, {A: 5.5e-12}]
    - [CH3SO3 -> H2SO4 + CH3O2, arrhenius, {A: 2e+17, C: -12626}]
    - [CH3SO3 + NO2 -> HNO3 + MSA, arrhenius, {A: 3e-15}]
    - [CH3SO3 + NO -> HONO + MSA, arrhenius, {A: 3e-15}]
    - [CH3SO3 + HO2 -> MSA, arrhenius, {A: 5e-11}]
    - [CH3SO3 + HCHO -> HO2 + CO + MSA, arrhenius, {A: 1.6e-15}]
  terpene:
    - [API + OH -> OH, arrhenius, {A: 1.21e-11, C: 444}]
    - [API + O3 ->, arrhenius, {A: 1.01e-15, C: -732}]
    - [API + NO3 -> NO3, arrhenius, {A: 1.19e-12, C: 490}]
    - [LIM + OH -> OH, arrhenius, {A: 1.71e-10}]
    - [LIM + O3 ->, arrhenius, {A: 2e-16}]
    - [LIM + NO3 -> NO3, arrhenius, {A: 1.22e-11}]
