// The two scalar types, double and Complex, behind one set of functions.
// No system header is included, so a kernel compiles in a fraction of a second.

// Laid out as complex128, and aligned so that it moves in one 16-byte access.
struct alignas(16) Complex {
    double re, im;
    Complex() = default;
    __device__ Complex(double real, double imaginary = 0.0) : re(real), im(imaginary) {}
};

// An offset into global memory, where an array may hold more than 2^31 elements.
using Offset = long long;

[[maybe_unused]] constexpr int WARP = 32;
[[maybe_unused]] constexpr unsigned WHOLE_WARP = 0xffffffffu;

__device__ inline Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
__device__ inline Complex operator-(Complex a) { return {-a.re, -a.im}; }
__device__ inline Complex operator*(double a, Complex b) { return {a * b.re, a * b.im}; }
__device__ inline Complex operator/(Complex a, double b) { return {a.re / b, a.im / b}; }
__device__ inline Complex operator*(Complex a, Complex b) {
    return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

// sum + a b, ordered so that every product contracts to a fused multiply-add.
__device__ inline double add_product(double sum, double a, double b) { return sum + a * b; }
__device__ inline Complex add_product(Complex sum, Complex a, Complex b) {
    return {sum.re + a.re * b.re - a.im * b.im, sum.im + a.re * b.im + a.im * b.re};
}

__device__ inline double conjugate(double a) { return a; }
__device__ inline Complex conjugate(Complex a) { return {a.re, -a.im}; }

__device__ inline double real_part(double a) { return a; }
__device__ inline double real_part(Complex a) { return a.re; }

__device__ inline double magnitude(double a) { return fabs(a); }
__device__ inline double magnitude(Complex a) { return hypot(a.re, a.im); }

__device__ inline double squared_magnitude(double a) { return a * a; }
__device__ inline double squared_magnitude(Complex a) { return a.re * a.re + a.im * a.im; }

__device__ inline double infinity() { return __longlong_as_double(0x7ff0000000000000LL); }
__device__ inline double not_a_number() { return __longlong_as_double(0x7ff8000000000000LL); }

// The sum over a warp's lanes, in every lane.
__device__ inline double warp_sum(double value) {
    for (int distance = WARP / 2; distance > 0; distance /= 2) value += __shfl_xor_sync(WHOLE_WARP, value, distance);
    return value;
}
__device__ inline Complex warp_sum(Complex value) { return {warp_sum(value.re), warp_sum(value.im)}; }

// Of one row, by a warp whose lanes are threadIdx.x.
template <typename T>
__device__ inline double squared_norm(const T* row, int columns) {
    double sum = 0.0;
    for (int column = threadIdx.x; column < columns; column += WARP) sum += squared_magnitude(row[column]);
    return warp_sum(sum);
}

// The shared memory whose size is given at launch.
extern __shared__ Complex dynamic_shared[];
