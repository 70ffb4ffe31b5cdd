OPENQASM 3.0;
// A step that only waits. Z reads cannot see what it does; experiments/idle.toml reads X and Y.
include "stdgates.inc";
qubit[2] q;

delay[2us] q[0];
delay[2us] q[1];
