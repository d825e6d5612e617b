format_version: 1
cender_version: 0.5.0
credit: 'Fitted to the WormID benchmark''s heads, which each contributing lab''s annotators
  located and named: Sprague et al. 2024, doi:10.1101/20.5.04.28.591397; DANDI 000472,
  000541, 000565, 000692, 000714, 000715 and 000776, all CC BY 4.0.'
animals: 86
files: {atlas.csv: bf86b64894f100daa3d1eefcf7ca9b98d9fc2fc1e26a0ca2b704c8b9937916f6,
  atlas.npz: fda0601e950f8b960e38ef941113cf38f14da2e84acc6577f91027d6e49ac94a}
