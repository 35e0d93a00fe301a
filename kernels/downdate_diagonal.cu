// diagonal[k] -= sum_j |panel[k, j]|^2  for a panel (rows, columns). One warp sums one row.
#include "scalar.cuh"

template <typename T>
__global__ void downdate_diagonal(
    double* __restrict__ diagonal, const T* __restrict__ panel, int rows, int columns) {
    const Offset row = Offset(blockIdx.x) * blockDim.y + threadIdx.y;
    if (row >= rows) return;

    const double sum = squared_norm(panel + row * columns, columns);
    if (threadIdx.x == 0) diagonal[row] -= sum;
}
