OPENQASM 3.0;
// A drive, and two CZ gates that should cancel. What is left of them shows as Z and ZZ terms.
// qhl sets the inputs time (the step's midpoint), step_length and k (1, 2, ...) at each step.
include "stdgates.inc";
input float[64] time;
input float[64] step_length;
qubit[2] q;

rx(2 * step_length * (1 + time / 10)) q[0];
rx(2 * step_length * 0.7) q[1];
cz q[0], q[1];
cz q[0], q[1];
