OPENQASM 3.0;
include "stdgates.inc";
gate sense _gate_q_0 {
}
bit[1] c;
qubit[1] q;
U(1.548105973353707, 1.5708266005682436, 4.712358706611343) q[0];
sense q[0];
U(1.5934866635462717, 2.0192229269645354, 1.5708266019772723) q[0];
c[0] = measure q[0];
