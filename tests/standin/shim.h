// What the kernels use of CUDA: barriers, shared memory and one vote. A kernel that gains a shuffle or an
// atomic will not compile here.
//
// A launch is a loop over threads. If the kernel has barriers, each thread of a block gets a stack of its own,
// and runs until its next barrier. So a barrier that is missing gives another result in the reverse order.
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <type_traits>
#include <utility>

#define __CUDACC__
#define __device__
#define __global__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static

static struct {
    unsigned x, y, z;
} threadIdx, blockIdx, blockDim;

static bool reversed;  // the order of the threads

// A thread may always find itself alone in its warp. In reverse, another in that warp always votes no.
inline unsigned __activemask() { return ~0u; }
static bool __all_sync(unsigned, bool holds) { return holds && !reversed; }

// A thread that can be left and taken up again. The builtin jumps make no system call, as swapcontext does.
struct Fibre {
    void* place[5];
    bool has_ended;
    char stack[1 << 16];
};
static Fibre* running;
static void* scheduler[5];
static void (*run_thread)();

#define UNWATCHED __attribute__((noipa, no_sanitize("address", "undefined")))
UNWATCHED static void jump(void** place) { __builtin_longjmp(place, 1); }
UNWATCHED static void pass(void** from, void** to) {
    if (!__builtin_setjmp(from)) jump(to);
}
static void __syncthreads() { pass(running->place, scheduler); }

static void be_a_fibre() {
    for (;; running->has_ended = true) __syncthreads(), run_thread();
}

UNWATCHED static void start(Fibre& fibre) {
    ucontext_t context;
    getcontext(&context);
    context.uc_stack = {fibre.stack, 0, sizeof fibre.stack};
    context.uc_link = nullptr;
    makecontext(&context, be_a_fibre, 0);
    running = &fibre;
    if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

// Runs one block's threads in turns, from each barrier to the next. They must all meet every barrier.
static void run_in_turns(unsigned threads) {
    static Fibre* const fibres = [] {
        Fibre* made = new Fibre[128];
        for (int n = 0; n < 128; ++n) start(made[n]);
        return made;
    }();
    for (unsigned ended = 0; ended < threads;) {
        if (ended) abort();
        for (unsigned turn = 0; turn < threads; ++turn) {
            const unsigned n = reversed ? threads - 1 - turn : turn;
            threadIdx = {n % blockDim.x, n / blockDim.x, 0};
            running = fibres + n, running->has_ended = false;
            pass(scheduler, running->place);
            ended += running->has_ended;
        }
    }
}

// Writes a type's name, and returns the end. std::string would take longer to compile than the kernel.
template <class T>
char* write_name(char* to) {
    if constexpr (std::is_pointer_v<T>)
        return stpcpy(write_name<std::remove_pointer_t<T>>(to), "*");
    else if constexpr (std::is_const_v<T>)
        return write_name<std::remove_const_t<T>>(stpcpy(to, "const-"));
    else if constexpr (std::is_void_v<T>)
        return stpcpy(to, "void");
    else if constexpr (std::is_class_v<T>)
        return to + sprintf(to, "struct%zu", sizeof(T));
    else
        return to + sprintf(to, std::is_unsigned_v<T> ? "uint%zu" : std::is_integral_v<T> ? "int%zu" : "float%zu",
                            8 * sizeof(T));
}

template <class... Parameters>
const char* signature_of(void (*)(Parameters...)) {
    static char text[32 * sizeof...(Parameters)];
    char* end = text;
    ((end = stpcpy(write_name<Parameters>(end), " ")), ...);
    return text;
}

template <class... Parameters, size_t... N>
void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<N...>) {
    kernel(*static_cast<Parameters*>(arguments[N])...);
}

template <class... Parameters>
void run_grid(void (*kernel)(Parameters...), void** arguments, long blocks, bool has_barriers) {
    static auto launched = std::make_pair(kernel, arguments);
    launched = {kernel, arguments};
    run_thread = [] { call(launched.first, launched.second, std::index_sequence_for<Parameters...>()); };
    const unsigned threads = blockDim.x * blockDim.y;
    for (long block = 0; block < blocks; ++block) {
        blockIdx = {unsigned(reversed ? blocks - 1 - block : block), 0, 0};
        if (has_barriers) {
            run_in_turns(threads);
            continue;
        }
        for (unsigned turn = 0; turn < threads; ++turn) {
            const unsigned n = reversed ? threads - 1 - turn : turn;
            threadIdx = {n % blockDim.x, n / blockDim.x, 0};
            run_thread();
        }
    }
}

#define EXPORT(kernel, has_barriers)                                                                  \
    extern "C" const char* signature() { return signature_of(kernel); }                               \
    extern "C" void launch(void** arguments, long blocks, unsigned nx, unsigned ny, bool backwards) { \
        blockDim = {nx, ny, 1}, reversed = backwards;                                                 \
        run_grid(kernel, arguments, blocks, has_barriers);                                            \
    }
