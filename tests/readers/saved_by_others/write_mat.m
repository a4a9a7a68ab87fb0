% Writes the octave-* files from runs.csv, in MATLAB's formats, with GNU Octave.
id = fopen("runs.csv"); c = textscan(id, "%f %f %s %s %f", "Delimiter", ",", "HeaderLines", 1); fclose(id);
runs = struct("load", c{1}, "size", c{2}, "soil", {c{3}}, "wet", strcmp(c{4}, "TRUE"), "stress", c{5});
save("-v7", "octave-struct.mat", "runs");
save("-v7", "octave-variables.mat", "-struct", "runs");
X = [c{1} c{2}]; names = {"load", "size"}; stress = c{5}';
save("-v7", "octave-matrix.mat", "X", "names", "stress");
