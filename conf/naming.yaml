# @package naming
method: cender # or generalized_mean, rigid_cpd or deformable_cpd, which give no confidence
use_colours: true # false names by positions alone
# If the next four are null, the file decides, or in `cender name` the general settings do.
channels: null # the NeuroPAL image's [red,green,blue] channels: mNeptune2.5, CyOFP1 and mTagBFP2
reference: null # the NeuroPAL image's channel that shows all nuclei (TagRFP-T)
voxel_size: null # the NeuroPAL image's [x, y, z]
axes: null # the order of the NeuroPAL image's axes, such as ZCYX
radius: 1.0 # radius of the sphere in which a nucleus's colour is read
# naming.published.* are the other methods' settings; see conf/naming_published.yaml
