"""The manual's tables. ``python -m benchmarks TABLE RUN`` measures one again, from a saved run.

A table is a function that takes the run, if it needs one, and yields a header and then rows. Its
keyword-only arguments become flags, and its docstring their help.
"""

TABLES = {
    # docs/results.md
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
    "cone": "any_physics:cone_beam",
    "seismic": "seismic:accuracy",
    "field": "field:field",
    "polish": "field:polish",
    "learned-step": "seismic_trials:learned_step",
    "own-answers": "seismic_trials:own_answers",
    "physics": "seismic:with_physics",
    "transfer": "seismic:transfer",
    "trust": "reported:trust",
    "bounds": "reported:bounds",
    "faults": "ct_trust:faults",
    "angles": "ct_trust:designs",
    "receivers": "seismic:receivers",
    # docs/any-physics.md
    "gallery": "pictures:gallery",
    # docs/nonlinear.md
    "tones": "pictures:tones",
    # docs/your-scan.md
    "rings": "rings:rings",
    # docs/throughput.md
    "peers": "against_peers:race",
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
