"""Many parameters: Hamiltonian chains in the coordinates of a fitted transport map."""
