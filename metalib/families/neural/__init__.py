"""Neural networks, trained by Levenberg-Marquardt or as in Kilmer, Smith and Shuman (1999)."""
