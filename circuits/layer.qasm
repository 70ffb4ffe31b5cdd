OPENQASM 3.0;
// A layer of a variational circuit. experiments/layer.toml learns its errors.
include "stdgates.inc";
qubit[3] q;

rx(0.9) q[0];
rx(0.9) q[1];
rx(0.9) q[2];
rzz(0.7) q[0], q[1];
cz q[1], q[2];
