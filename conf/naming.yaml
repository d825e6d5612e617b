# @package naming
method: cender # or generalized_mean, rigid_cpd or deformable_cpd, which give no confidence
use_colours: true # false names by positions alone
channels: null # of a NeuroPAL image: [red,green,blue], which are mNeptune2.5, CyOFP1 and mTagBFP2
radius: 1.0 # of the sphere in which a nucleus's colour is read
# naming.published.* are the other methods' settings; see conf/naming_published.yaml
