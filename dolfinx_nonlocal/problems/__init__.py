"""Problems, and the solver set-up that they share."""
