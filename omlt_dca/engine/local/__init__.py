"""From one start to a certified local optimum: DCA, linear regions and the certificate."""
