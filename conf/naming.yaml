# @package naming
method: cender # or generalized_mean, rigid_cpd or deformable_cpd, which give no confidence
use_colours: true # false names by positions alone
channels: null # of a NeuroPAL image: [red,green,blue], which are mNeptune2.5, CyOFP1 and mTagBFP2
reference: null # its channel that shows all nuclei (TagRFP-T)
voxel_size: null # [x, y, z] of that image, and the order of its axes, such as ZCYX
axes: null
# Where those four are null, the image's file decides, or in `cender name` the general settings.
radius: 1.0 # of the sphere in which a nucleus's colour is read
# naming.published.* are the other methods' settings; see conf/naming_published.yaml
