"""Which weights are best?"""
