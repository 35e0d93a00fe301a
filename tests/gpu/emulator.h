// Just enough CUDA for g++ to run a kernel on the CPU.
//
// Blocks run one after another. Each thread of a block is a fiber, which runs until it reaches a barrier or a
// shuffle, so a missing barrier gives a wrong answer every time instead of now and then.
#include <link.h>
#include <math.h>
#include <sanitizer/asan_interface.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <ucontext.h>

#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __host__
#define __forceinline__ inline
#define __launch_bounds__(...)
// All fibers share one OS thread. Its thread-local storage holds nothing else, so it can be poisoned whole.
#define __shared__ thread_local
#define __syncthreads() emulator::barrier(__LINE__, 0)
#define __syncthreads_or(predicate) emulator::barrier(__LINE__, predicate)
#define __shfl_xor_sync(mask, value, bits) emulator::shuffle(__LINE__, mask, value, emulator::lane() ^ (bits))
#define __shfl_down_sync(mask, value, step) emulator::shuffle(__LINE__, mask, value, emulator::lane() + (step))
#define __shfl_sync(mask, value, source) emulator::shuffle(__LINE__, mask, value, (source) % 32)

struct dim3 {
    unsigned x, y, z;
};
static dim3 threadIdx, blockIdx, blockDim, gridDim;

inline int min(int a, int b) { return a < b ? a : b; }
inline int max(int a, int b) { return a > b ? a : b; }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
inline void sincospi(double turns, double* sine, double* cosine) { sincos(M_PI * remainder(turns, 2.0), sine, cosine); }

namespace emulator {

constexpr int MOST_THREADS = 1024, WARP = 32;
constexpr size_t STACK_BYTES = 65 * 1024 - 64;  // not a power of two, or all stacks would share cache sets
constexpr size_t SHARED_CAPACITY = 72 * 1024;
constexpr unsigned char POISON = 0xff;  // NaN as a double, -1 as an integer

// Kernels declare this array `extern __shared__`, with an element type of their choice.
alignas(16) thread_local unsigned char shared_storage[SHARED_CAPACITY] asm("dynamic_shared_storage");
asm(".globl dynamic_shared\n.hidden dynamic_shared\n.set dynamic_shared, dynamic_shared_storage");

struct Launch {
    dim3 grid, block;
    unsigned shared_bytes;
    int reversed;
    int removed_barrier;  // a line of the source, or 0
    int first_block, blocks;  // the part of the grid that is run
};

enum State { RUNNING, AT_BARRIER, AT_SHUFFLE, FINISHED };

struct Fiber {
    void* context[5];
    dim3 index;
    State state;
    int line, predicate;
    long long offered;
    bool started;
};

static Launch launch;
static Fiber fibers[MOST_THREADS];
static int current, vote;
static long long exchanged[WARP];
static void* scheduler[5];
static void (*kernel_call)(void**);
static void** kernel_arguments;
static char fault[200];

// swapcontext makes a system call at each switch. These built-ins take a few nanoseconds.
[[gnu::noipa, gnu::no_sanitize_address]] static void jump(void** context) { __builtin_longjmp(context, 1); }

[[gnu::noipa, gnu::no_sanitize_address]] static void switch_to(void** next, void** saved) {
    if (!__builtin_setjmp(saved)) jump(next);
}

static void wait(State state, int line) {
    fibers[current].state = state;
    fibers[current].line = line;
    switch_to(scheduler, fibers[current].context);
}

static void fiber_main() {
    for (;;) {
        kernel_call(kernel_arguments);
        wait(FINISHED, 0);
    }
}

[[gnu::noipa, gnu::no_sanitize_address]] static void start(int thread) {
    static char* stacks = static_cast<char*>(
        mmap(nullptr, MOST_THREADS * STACK_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    static ucontext_t entry;
    getcontext(&entry);
    entry.uc_stack = {stacks + thread * STACK_BYTES, 0, STACK_BYTES};
    makecontext(&entry, fiber_main, 0);
    fibers[thread].started = true;
    if (!__builtin_setjmp(scheduler)) setcontext(&entry);
}

static void resume(int thread) {
    current = thread;
    threadIdx = fibers[thread].index;
    fibers[thread].started ? switch_to(fibers[thread].context, scheduler) : start(thread);
}

inline int lane() { return current % WARP; }

inline int barrier(int line, int predicate) {
    if (line == launch.removed_barrier) return predicate;
    fibers[current].predicate = predicate;
    wait(AT_BARRIER, line);
    return vote;
}

template <typename T>
T shuffle(int line, unsigned mask, T value, int source) {
    static_assert(sizeof(T) <= sizeof(long long), "a shuffle moves at most 8 bytes");
    if (mask != 0xffffffffu) snprintf(fault, sizeof fault, "line %d shuffles part of a warp", line);
    memcpy(&fibers[current].offered, &value, sizeof value);
    wait(AT_SHUFFLE, line);
    if (source < WARP) memcpy(&value, &exchanged[source], sizeof value);
    return value;
}

static int in_order(int position, int count) { return launch.reversed ? count - 1 - position : position; }

static bool together(int first, int count) {
    for (int thread = first; thread < first + count; ++thread)
        if (fibers[thread].state != fibers[first].state || fibers[thread].line != fibers[first].line) {
            snprintf(
                fault, sizeof fault, "divergent barrier: threads %d and %d wait on lines %d and %d (0: exited)",
                first, thread, fibers[first].line, fibers[thread].line);
            return false;
        }
    return true;
}

// Runs a warp through its shuffles, up to the next barrier.
static void run_warp(int first, int lanes) {
    for (;;) {
        for (int position = 0; position < lanes; ++position) resume(first + in_order(position, lanes));
        if (!together(first, lanes) || fibers[first].state != AT_SHUFFLE) return;
        memset(exchanged, POISON, sizeof exchanged);
        for (int lane = 0; lane < lanes; ++lane) exchanged[lane] = fibers[first + lane].offered;
    }
}

static void run_block(int threads) {
    const int warps = (threads + WARP - 1) / WARP;
    for (;;) {
        for (int position = 0; position < warps && !*fault; ++position) {
            const int first = WARP * in_order(position, warps);
            run_warp(first, min(WARP, threads - first));
        }
        if (*fault || !together(0, threads) || fibers[0].state == FINISHED) return;
        vote = 0;
        for (int thread = 0; thread < threads; ++thread) vote |= fibers[thread].predicate != 0;
    }
}

struct Span {
    unsigned char* begin;
    size_t bytes;
};

// This library's thread-local segment: all shared memory, static and dynamic.
static Span all_shared_memory() {
    Span span = {shared_storage, 0};
    dl_iterate_phdr(
        [](dl_phdr_info* library, size_t, void* data) {
            Span& span = *static_cast<Span*>(data);
            auto* begin = static_cast<unsigned char*>(library->dlpi_tls_data);
            for (int i = 0; begin && i < library->dlpi_phnum; ++i) {
                const auto& segment = library->dlpi_phdr[i];
                if (segment.p_type == PT_TLS && begin <= span.begin && span.begin < begin + segment.p_memsz) {
                    span = {begin, segment.p_memsz};
                    return 1;
                }
            }
            return 0;
        },
        &span);
    return span;
}

static dim3 unflatten(unsigned flat, dim3 extent) {
    return {flat % extent.x, flat / extent.x % extent.y, flat / extent.x / extent.y};
}

// Returns what went wrong, or an empty string.
static const char* run(const Launch& requested, void (*call)(void**), void** arguments) {
    launch = requested, gridDim = launch.grid, blockDim = launch.block;
    kernel_call = call, kernel_arguments = arguments;
    *fault = 0;
    const int threads = blockDim.x * blockDim.y * blockDim.z, blocks = launch.blocks;
    for (int thread = 0; thread < threads; ++thread) fibers[thread].index = unflatten(thread, blockDim);
    const Span shared = all_shared_memory();
    const Span unrequested = {shared_storage + launch.shared_bytes, SHARED_CAPACITY - launch.shared_bytes};
    if (!shared.bytes) return "the shared memory to poison was not found";

    for (int position = 0; position < blocks && !*fault; ++position) {
        blockIdx = unflatten(launch.first_block + in_order(position, blocks), gridDim);
        memset(shared.begin, POISON, shared.bytes);
        ASAN_POISON_MEMORY_REGION(unrequested.begin, unrequested.bytes);
        run_block(threads);
        ASAN_UNPOISON_MEMORY_REGION(unrequested.begin, unrequested.bytes);
        if (*unrequested.begin != POISON ||
            memcmp(unrequested.begin, unrequested.begin + 1, unrequested.bytes - 1))
            snprintf(fault, sizeof fault, "a write beyond %u bytes of shared memory", launch.shared_bytes);
    }
    // After a fault, fibers are stranded in the middle of the kernel.
    if (*fault)
        for (Fiber& fiber : fibers) fiber.started = false;
    return fault;
}

template <typename T>
constexpr const char* dtype_name() {
    if (std::is_same_v<T, double>) return "float64";
    if (std::is_same_v<T, int>) return "int32";
    if (std::is_same_v<T, long long>) return "int64";
    return std::is_class_v<T> && sizeof(T) == 16 ? "complex128" : "unknown";
}

// The parameters as the compiler sees them, such as "float64* int32 ".
template <typename... Parameters>
const char* signature(void (*)(Parameters...)) {
    static char text[1000];
    char* end = text;
    *end = 0;
    ((end += sprintf(
          end, "%s%s ", dtype_name<std::remove_cv_t<std::remove_pointer_t<Parameters>>>(),
          std::is_pointer_v<Parameters> ? "*" : "")),
     ...);
    return text;
}

template <typename... Parameters, size_t... I>
void unpack(void (*kernel)(Parameters...), void** arguments, std::index_sequence<I...>) {
    kernel(*static_cast<Parameters*>(arguments[I])...);
}

template <typename... Parameters>
void call(void (*kernel)(Parameters...), void** arguments) {
    unpack(kernel, arguments, std::index_sequence_for<Parameters...>());
}

}  // namespace emulator

#define EXPORT_KERNEL(number, ...)                                                                         \
    extern "C" [[gnu::visibility("default")]] const char* signature_##number() {                           \
        return emulator::signature(__VA_ARGS__);                                                           \
    }                                                                                                      \
    extern "C" [[gnu::visibility("default")]] const char* launch_##number(                                 \
        const emulator::Launch* launch, void** arguments) {                                                \
        return emulator::run(*launch, [](void** packed) { emulator::call(__VA_ARGS__, packed); }, arguments); \
    }
