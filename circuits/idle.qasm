OPENQASM 3.0;
// A step that only waits. Fitting Z and ZZ terms to it finds detunings and static coupling.
include "stdgates.inc";
qubit[2] q;

delay[2us] q[0];
delay[2us] q[1];
