// Working memory for one call.
#pragma once

#include "kernel.h"

namespace rgmm {

// Hands out arrays that start on cache lines, and takes them all back when it is destroyed.
// A thread has at most one at a time.
class Scratch {
  public:
    Scratch() = default;
    Scratch(const Scratch&) = delete;
    ~Scratch();
    void* allocate(std::size_t bytes);

  private:
    std::size_t used = 0;
};

}  // namespace rgmm
