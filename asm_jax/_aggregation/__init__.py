"""Several tasks' gradients as short rows, and the rules that weigh them."""
