"""What lies between the antennas: media, their responses, impairments and pilots."""
