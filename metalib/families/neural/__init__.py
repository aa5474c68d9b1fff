"""Neural networks, trained as is usual today or as in the 1999 paper."""
