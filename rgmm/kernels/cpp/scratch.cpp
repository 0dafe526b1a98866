// Each thread keeps its working memory between calls. Dask's workers hand freed memory back to
// the system at once, and would otherwise fault it in again for every block.
#include "scratch.h"

#include <cstdlib>
#include <memory>
#include <new>
#include <vector>

namespace rgmm {
namespace {

constexpr std::size_t CACHE_LINE = 64;
#ifdef RGMM_SANITIZE
constexpr std::size_t MAX_KEPT_BYTES = 0;  // so that the sanitizer knows each array's bounds
#else
constexpr std::size_t MAX_KEPT_BYTES = 1 << 24;
#endif

struct Free {
    void operator()(char* memory) const { std::free(memory); }
};
using Memory = std::unique_ptr<char, Free>;

Memory aligned_memory(std::size_t bytes) {
    void* memory = nullptr;
    return Memory(posix_memalign(&memory, CACHE_LINE, bytes) ? nullptr
                                                             : static_cast<char*>(memory));
}

thread_local Memory kept;
thread_local std::size_t kept_bytes = 0;
thread_local std::vector<Memory> extra;  // the arrays that did not fit in `kept`

}  // namespace

void* Scratch::allocate(std::size_t bytes) {
    const std::size_t start = used;
    used += (bytes / CACHE_LINE + 1) * CACHE_LINE;
    if (used <= kept_bytes) return kept.get() + start;
    extra.push_back(aligned_memory(bytes ? bytes : 1));
    if (!extra.back()) throw std::bad_alloc();
    return extra.back().get();
}

Scratch::~Scratch() {
    extra.clear();
    if (used > kept_bytes && used <= MAX_KEPT_BYTES) {
        kept = aligned_memory(used);
        kept_bytes = kept ? used : 0;
    }
}

}  // namespace rgmm
