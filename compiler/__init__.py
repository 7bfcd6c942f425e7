"""The offline stage: problem -> optimal tester -> state, comb and POVM -> circuit."""
