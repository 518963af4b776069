"""Who runs when: the agenda, pools and NPUs, policies and preemption mechanisms."""
