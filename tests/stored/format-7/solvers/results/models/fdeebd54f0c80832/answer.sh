#!/bin/sh
echo "called with $3, and took 4 steps"
printf 'done\n\nOptions\n3\n1\n1\n0\n0\n0\n2\n2\n-0.5471975511965977\n-1.5471975511965977\nobjno 0 0\n' > problem.sol
