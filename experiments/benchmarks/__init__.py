"""Speed, accuracy and memory, beside the peers. ``suite`` lists the jobs."""
