"""The work of each verb on a whole recording or table, once its inputs are open."""
