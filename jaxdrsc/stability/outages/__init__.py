"""Many outages at once, each as a change of rank one."""
