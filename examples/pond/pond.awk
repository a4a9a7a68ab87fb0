# Oxygen in a pond that takes a pulse of waste (Streeter and Phelps), by Euler's method.
#
#     awk -f pond.awk pond.in
#
# It writes results.txt. Like a real code it crashes now and then, and sometimes hangs.

$2 == "=" { p[$1] = $3 }

END {
    # The late digits of an input stand in for bad luck.
    luck = int(p["waste"] * 1e6) % 100
    if (luck < 3) { print "solver: matrix is singular" > "/dev/stderr"; exit 3 }
    if (luck == 3) system("sleep 600")

    decay = p["decay"] * 1.047 ^ (p["temperature"] - 20)
    aeration = 3.9 * sqrt(p["stirring"]) / p["depth"] ^ 1.5 * 1.024 ^ (p["temperature"] - 20)
    saturation = 468 / (31.6 + p["temperature"])
    waste = p["waste"]; deficit = 0; lowest = saturation; step = 0.02
    for (day = 0; day < 20; day += step) {
        deficit += step * (decay * waste - aeration * deficit)
        waste -= step * decay * waste
        if (saturation - deficit < lowest) lowest = saturation - deficit
    }
    printf "lowest_oxygen = %.17g\n", lowest > "results.txt"
}
