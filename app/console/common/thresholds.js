// Figures above these are more often typing errors than true, so the user is asked.

export const LARGE_ENERGY_KWH = 300;
export const LARGE_FUSE_A = 1000;
