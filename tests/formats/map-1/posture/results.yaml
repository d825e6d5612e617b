format_version: 1
cender_version: 0.6.0
command: centreline
files: {centrelines.csv: 74d36291a25f342cf1383649d29b0b3d5f1968cdb868ebb93828a6dcf325aabe,
  frames.csv: 72e27f0bf9b140493441ca0d1b787b49e9cce424c823d26f7b91ea27c9337e0f}
