OPENQASM 3.0;
// One weak measurement of Z, with one two-qubit gate and a reset.
// At rate Gamma, cos(theta) = exp(-Gamma dt). Bit 0 is the outcome x = +1, bit 1 is x = -1.
// The Kraus operator is sqrt((1 + x sin(theta) Z) / 2), so <Z> = mean(x) / sin(theta).
include "stdgates.inc";
input float[64] theta;
qubit system;
qubit ancilla;
bit outcome;

ry(pi / 2 - theta) ancilla;
cx system, ancilla;
outcome = measure ancilla;
reset ancilla;
