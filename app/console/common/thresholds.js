// Thresholds that several pages share.

// Figures above these are more often typing errors than true, so the user is asked.
export const LARGE_ENERGY_KWH = 300;
export const LARGE_FUSE_A = 1000;

// Figures below these round to zero on the screen.
export const MIN_SHOWN_KW = 0.05;
export const MIN_SHOWN_KWH = 0.05;

/** A car that lacks no more than this is not short. */
export const SHORT_TOLERANCE_KWH = 0.01;

/** No car charges on less. */
export const MIN_CURRENT_A = 6;
