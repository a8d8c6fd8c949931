"""How the core is compiled and cached, and how its workers share tasks."""
