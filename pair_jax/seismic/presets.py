fit = receiver_mask = None
