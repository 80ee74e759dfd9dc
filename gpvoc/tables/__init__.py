"""Reading tables of designs and outcomes, as people save them."""
