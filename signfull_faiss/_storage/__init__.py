"""Where rows live: a store of codes, the callers' ids, and the table that joins the two."""
