name: hessian
