format_version: 2
cender_version: 0.6.0
credit: 'Fitted to the WormID benchmark''s heads, which each contributing lab''s annotators
  located and named: Sprague et al. 2024, doi:10.1101/2024.04.28.591397; DANDI 000472,
  000541, 000565, 000692, 000714, 000715 and 000776, all CC BY 4.0.'
animals: 86
files: {atlas.csv: bf86b64894f100daa3d1eefcf7ca9b98d9fc2fc1e26a0ca2b704c8b9937916f6,
  atlas.npz: 2fe81be48d5f827786ec56f2499f48b248f336d928fd92730a459f83d1ea0643, matcher.npz: 3cf312ff00be47b5f56a7789023a8097f7292eb95c02d3c6bd13615c56722251}
