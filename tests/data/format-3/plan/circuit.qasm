OPENQASM 3.0;
include "stdgates.inc";
gate sense _gate_q_0 {
}
bit[1] c;
qubit[1] q;
U(3.1415926534971645, 3.5196543671760394, 2.763530940003547) q[0];
sense q[0];
U(3.882868187371003e-11, 2.209337950424262, 2.7535330956982933) q[0];
c[0] = measure q[0];
