name: curvature
