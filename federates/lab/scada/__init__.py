"""What the IEC 104 and DNP3 servers are made of."""
