"""The second stage of a fit: one run of a model through the place's past, under its campaigns.

For falciparum that is the model with ages and immunity, which gives the EIR, the prevalence and the share reported.
Other fits have a second stage only where they have past campaigns, and it runs their own model. Plans go on from it.
"""
