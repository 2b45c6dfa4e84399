"""From a spec to tables: the schedule, the workers, and the pools that they run in."""
