"""The mixture of kernels, transforms and warps that `AutoKriging` finds."""
