"""Running simulations: replications, warm-up, queueing networks and metamodel blocks."""
