"""Notes on how folders, images and recordings were read."""

WORDS: dict[str, str] = {
    "in_samples": "In {first}{others}, {finding}",
    "more_samples": " and {more:,} more of the {total:,} samples",
    # Folders
    "files_are_no_samples": "They were taken for no samples.",
    "files_may_be_samples": "If they hold samples or labels, bring all into one layout: files of one "
    "kind, directly in a folder for each class. If not, move them away.",
    # Images
    "white_strokes": "Transparent images with one grey ink were read as white strokes on black.",
    "laid_on_white": "Transparent images were laid on white.",
    "deep_images": "The images have {pixels} pixels, and {white:,.0f} was taken for white.",
    "raw_images": "The images have {pixels} pixels of up to {white:g}, which were read as they are.",
    "white_untried": "The images' largest values suggest that white is {white:,.0f}, and no training "
    "samples could show whether the model expects that. --normalize states the scale that it expects.",
    "cut_to_bytes": "pixels of 16 bits were divided by 257, since the model or most images have 8 "
    "bits. That leaves {levels} grey levels. To keep them all, train anew on images of one depth.",
    "depth_changed": "the pixels are {pixels}, unlike those of the model or of most images. They were "
    "scaled so that {white:g} becomes {own:g}.",
    "beyond_white": "pixels reach {peak:g}, but white is {white:g} in the training images. Save all "
    "images on one scale.",
    "pixels_clipped": "negative or missing pixels became black, since the model or most images have 8 "
    "bits. To keep them, train anew on images of one depth.",
    "frames_as_steps": "The {frames} frames of each image were read as its steps.",
    "frames_as_channels": "The {frames} frames of each image were read as its channels.",
    "frames_unread": "later frames or pages were not read ({left:,} in that file). Give each file one "
    "frame; or, for a model that takes a series, the same number of frames.",
    # Sound
    "sound_as_bands": "Each sound was read at {rate:,} Hz, as {steps} steps of {ms:.4g} ms with {bands} "
    "log-mel bands, in which 0 to 1 stands for −{decibels} to 0 dB. The model takes these bands, and not "
    "the sound itself.",
    "sound_steps_chosen": "The steps were chosen to hold the longest training sound. --steps sets their "
    "number, and --window their length.",
    "sound_features_unknown": "The model does not say which features of sound it was trained on, and the "
    "log-mel bands that were computed here may be others. Compute them as in training, and pass them as "
    "an .npz file.",
    "sound_cut": "the sound goes on after the last step, so its end was cut ({lost:.0%} of that file). "
    "More --steps keep it.",
    "sound_empty": "there is no sound, so the steps are silent.",
    "sound_too_loud": "the sound reaches {peak:g}, but full scale is 1. Scale it to lie between −1 and 1.",
    "sound_too_quiet": "the sound reaches only {peak:.2g} of full scale, so it reads nearly as silence. "
    "Amplify it.",
    "channels_averaged": "{channels} channels that differ were averaged into one.",
    "resampled_down": "the sound was resampled from {own:,} to {rate:,} Hz.",
    "resampled_up": "the sound was resampled from {own:,} to {rate:,} Hz, so it lacks the highest tones "
    "that the model hears.",
    # Events: the steps
    "binned": "Each event recording was binned into {steps} {spans}, as {values}. {origin}",
    "window": "steps of {ms:g} ms",
    "equal_spans": "equal spans (--steps sets their number, and --window a fixed length)",
    "as_counts": "counts of events",
    "as_spikes": "plain spikes, so counts of events are cut to 0 or 1 (--events counts keeps them)",
    "from_first": "The steps begin at its first event, unless you give --event-origin zero.",
    "from_zero": "The steps begin at time 0.",
    "late_onsets": "Recordings begin up to {ms:,.1f} ms after time 0, and that wait was left out. If it "
    "tells the classes apart, use --event-origin zero.",
    "with_origin_zero": "steps that begin at time 0",
    "with_origin_zero_and_counts": "counts of events in steps that begin at time 0",
    "event_origin_untried": "The steps begin at each recording's first event, and no training samples "
    "could show whether the model expects that. If its steps began at time 0, use --event-origin zero.",
    "events_cut": "events come after the last step, and were left out ({lost:.1%} of that recording's). "
    "More --steps or a longer --window keep them.",
    "events_before_zero": "events come before time 0, and were left out. --event-origin first keeps them.",
    "events_crowded": "nearly all events fall into one step. Look for a stray event far from the others, "
    "or for a clock that started long before the recording.",
    "no_events": "there are no events, so the steps are silent.",
    "no_events_at_all": "No recording has any events.",
    # Events: the times
    "time_unit_guessed": "The events' times were taken for {unit}, so that a recording lasts about "
    "{ms:,.6g} ms. To state their unit, call their field t_s, t_ms, t_us or t_ns.",
    "times_too_coarse": "the times span only {span:g} microseconds, which do not divide into {steps} "
    "equal spans. So events were left out, or steps left empty. If the times have another unit, call "
    "their field t_s or t_ms.",
    "times_imprecise": "the times are stored as {type}, to the nearest {ms:.3g} ms, which is longer than "
    "a step. Save them as whole microseconds.",
    "times_wrapped": "the times were taken for a counter of {bits} bits that wraps around.",
    "times_jump_back": "the times jump back by {back:,} microseconds, so that later events mix with "
    "earlier ones. Split the recording where its clock was reset.",
    # Events: the sensor and the file
    "event_parts_used": "Only each event's time, place and polarity, and each recording's label, are read.",
    "streams_beside_events": "The recordings also have these streams, which were not read: {streams:list}.",
    "events_off_sensor": "events lie outside the sensor of {sensor}, and were left out ({count:,} in that "
    "recording).",
    "sensor_larger": "as in all others, the events lie within {extent} of the model's sensor of {size}. "
    "Check that they come from the same sensor.",
    "sensor_stretched": "events lie far beyond those of all other recordings, which makes the sensor "
    "{extent}. Check that recording.",
    "polarities_merged": "events of several polarities were added together, since the model or the data "
    "set has only one. If the model saw just one of them, filter the events.",
    "many_polarities": "the events have the polarities {values:list}, and each became a channel of its "
    "own. If the sensor has only two, write them as 0 and 1.",
    "polarity_missing": "the events have no polarity, and were all read as the first one.",
    "read_as_dvs128": "AEDAT 2 files were read as a DVS128's, with x, y and polarity as they are stored. "
    "Some tools mirror or swap those.",
    "read_as_davis": "AEDAT 2 files were read as a DAVIS camera's, with x and y mirrored as tonic has them.",
    "read_as_unnamed_davis": "AEDAT 2 files that name no chip were read as a DAVIS camera's, with x and y "
    "as they are stored.",
}
