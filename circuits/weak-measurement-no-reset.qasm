OPENQASM 3.0;
// The same weak measurement for devices without reset, with two two-qubit gates.
// The ancilla starts from its last reading, so the outcome is this reading XOR the one before.
include "stdgates.inc";
input float[64] theta;
qubit system;
qubit ancilla;
bit reading;

ry(pi / 2) ancilla;
cx system, ancilla;
rz(theta) ancilla;
cx system, ancilla;
rx(pi / 2) ancilla;
reading = measure ancilla;
