"""What nature gives: channel realisations, and the sources that draw them."""
