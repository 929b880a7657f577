"""What each key of a stream's `meta` means. The API page is made from this."""

# By the streams that carry them. A stream that is made from another usually keeps its keys.
META_KEYS = {
    "Any stream from a grid": {
        "nominal_hz": "The nominal frequency",
        "base_mva": "The power that is 1 pu",
        "network": "The buses, branches, generators and loads as a control room knows them. "
        "`network_of(stream)` reads it",
        "model_error": "How far each branch's r, x and b in `network` may be wrong, as a fraction. "
        "It is absent where they are exact",
        "case": "The settings from which the grid was loaded. With `model_error`, only the truth "
        "has it",
        "governed": "The machines that take a power command",
        "swing": "The parameters of a `structure-preserving` grid's machines",
    },
    "Measurements and recordings": {
        "wrapped": "True if angles lie between -π and π",
        "voltage_noise": "The standard deviation of each part of a voltage phasor, in pu",
        "current_noise": "The same for a current phasor",
        "frequency_noise": "The standard deviation of a frequency, in Hz",
        "power_noise": "The standard deviation of a bus meter's or an RTU's power, in pu",
        "accuracy_class": "The IEC 61869 class of the instrument transformers; 0 if they are exact",
        "noise_memory": "The correlation time of the phasors' noise, in s; 0 if it is white",
        "longest_glitch": "How long an honest PMU's angles may jump for, in s",
        "filter_delay": "How long after its time a frame is sent, in s. The filter also smears a "
        "switching over that long on either side",
        "voltage_band": "An RTU's dead band for a voltage, in pu",
        "power_band": "The same for a power",
        "longest_scan": "The longest time between two scans of an RTU, in s",
        "start_utc": "When time zero of a recording was, in ISO 8601, if that is known",
    },
    "Area frequencies and tie-line flows": {
        "ties": "The two areas of each tie. Its flow is positive from the first to the second",
        "bus_areas": "The area of each bus",
        "machines": "The area of each machine",
        "model": "The linear load-frequency model, with a list for each parameter",
        "exact_model": "True if that model is the one that is simulated, and no equivalent",
        "noise": "The standard deviation of each channel's noise",
    },
    "Time sources and clocks": {
        "jitter": "The standard deviation of the reference's time, in s",
        "drift": "The oscillator's mean frequency error, in s/s",
        "drift_noise": "The random change of that error in a second",
        "reversion": "Its pull to the mean in a second",
        "proportional_gain": "The servo's proportional gain",
        "integral_gain": "The servo's integral gain",
    },
    "An AGC's set-points and status": {
        "period": "The time between two updates, in s",
        "gain": "The integral gain of each area, in 1/s",
        "bias": "The frequency bias of each area",
        "areas": "The area of each unit that it moves",
        "ace_limit": "The area control error at which it raises its alarm, in pu",
    },
    "Protection": {"relays": "The settings that the grid carries out"},
    "Estimates and restored signals": {
        "scored": "The quantities that count towards the estimator's error",
        "quantity": "The quantity that an oscillation monitor watches",
    },
}
