"""`clustering`: the problem, the search for nearest centres, and the seeding."""
