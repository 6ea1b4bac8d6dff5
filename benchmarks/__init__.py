"""Tables of accuracy and speed. ``python -m benchmarks TABLE RUN`` measures one, from a saved run.

A table is a function that takes the run, if it needs one, and yields a header and then rows. Its
keyword-only arguments become flags, and its docstring their help.
"""

TABLES = {
    # Accuracy
    "volumes": "volumes:micro_ct",
    "foam": "volumes:foam",
    "cone": "volumes:cone_beam",
    "full-size": "full_size:accuracy",
    "scanners": "full_size:conditions",
    "measured": "measured:removed_views",
    "scores": "reported:scores",
    "ablation": "ct_training:ablation",
    "noise": "ct_conditions:noise",
    "photons": "ct_conditions:photons",
    "corruption": "ct_conditions:corruption",
    "bare-pairs": "ct_training:bare_pairs",
    "unet": "fbp_unet:unet",
    "htc": "htc:levels",
    "scan": "pictures:scan",
    "nonlinear": "nonlinear:accuracy",
    "images": "any_physics:images",
    "mri": "any_physics:mri",
    "blur": "any_physics:fitting",
    "seismic": "seismic:accuracy",
    "field": "field:field",
    "polish": "field:polish",
    "physics": "seismic:with_physics",
    "transfer": "seismic:transfer",
    "trust": "reported:trust",
    "bounds": "reported:bounds",
    "faults": "ct_trust:faults",
    "angles": "ct_trust:designs",
    "receivers": "seismic:receivers",
    "rings": "rings:rings",
    # Pictures
    "first-scan": "pictures:first_scan",
    "gallery": "pictures:gallery",
    "tones": "pictures:tones",
    # Speed
    "peers": "against_peers:race",
    "slices": "volumes:times",
    "gaps": "full_size:gap_times",
    "large": "full_size:sizes",
    "speed": "ct_speed:races",
    "profile": "ct_speed:profile",
    "sizes": "ct_speed:sizes",
    "scico": "against_scico:tv",
    "torch": "against_torch:races",
    "batched": "batched:floor",
    "operators": "operators:races",
    "start-up": "command_line:start_up",
    "batches": "command_line:batches",
}
