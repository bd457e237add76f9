// Two entries to each kernel on rows: one for XLA, and one for NumPy arrays.
#include <cstdlib>
#include <cstring>
#include <string_view>

#include "block_mean.h"
#include "fit.h"
#include "grid.h"
#include "launch.h"
#include "pages.h"
#include "soft.h"
#include "starshaped.h"
#include "sums.h"

namespace ordjax {
namespace {

// The widest set that the processor has. ORDJAX_ISA caps it, to test and time the narrower ones.
const std::pair<const char*, const InstructionSet*>& instruction_set() {
  static const auto chosen = []() -> std::pair<const char*, const InstructionSet*> {
    const char* variable = std::getenv("ORDJAX_ISA");
    const std::string_view cap = variable ? variable : "";
    if (avx512() && cap != "avx2" && cap != "portable") return {"avx512", avx512()};
    if (avx2() && cap != "portable") return {"avx2", avx2()};
    return {"portable", portable()};
  }();
  return chosen;
}

// One call: arrays of one shape, none of whose axes is empty. Operands that were not given are null.
struct Call {
  const void* operands[4];
  void* result;
  int64_t rows, length;

  template <typename T>
  const T* operand(int index) const {
    return static_cast<const T*>(operands[index]);
  }
};

// The operands are `y`, and then nothing, the weights, or the weights and both bounds.
template <typename T>
struct Isotonic {
  using Job = FitJob<T>;
  static Data<T> arrays(const Call& call, int32_t increasing) {
    return {call.operand<T>(0),
            call.operand<T>(1),
            call.operand<T>(increasing ? 2 : 3),
            call.operand<T>(increasing ? 3 : 2),
            static_cast<T*>(call.result),
            increasing ? 1.0 : -1.0};
  }
};

// The operands are the terms, the fit and, optionally, the weights. These multiply the terms (0) or the result (1).
template <typename T>
struct BlockMean {
  using Job = MeanJob<T>;
  static Means<T> arrays(const Call& call, int32_t weigh) {
    const T* weights = call.operand<T>(2);
    return {call.operand<T>(0),           call.operand<T>(1),    weights,
            static_cast<T*>(call.result), weights && weigh == 0, weights && weigh == 1};
  }
};

template <typename T>
struct CumulativeSums {
  using Job = SumJob<T>;
  static Sums<T> arrays(const Call& call, int32_t reverse) {
    return {call.operand<T>(0), static_cast<T*>(call.result), reverse != 0};
  }
};

// The operands are `y` and, optionally, the weights.
template <typename T>
struct Starshaped {
  using Job = StarJob<T>;
  static Star<T> arrays(const Call& call, int32_t form) {
    return {call.operand<T>(0), call.operand<T>(1), static_cast<T*>(call.result), static_cast<Form>(form)};
  }
};

// The operands are `y`, the weights and, optionally, both bounds.
template <typename T>
struct Grid {
  using Job = GridJob<T>;
  static Cells<T> arrays(const Call& call, int32_t columns) {
    return {call.operand<T>(0), call.operand<T>(1),           call.operand<T>(2),
            call.operand<T>(3), static_cast<T*>(call.result), columns};
  }
};

// The operands are `x` and the strength. Here and below, the option has a bit for each flag.
template <typename T>
struct SoftLayout {
  using Job = LayoutJob<T>;
  static Soft<T> arrays(const Call& call, int32_t flags) {
    return {call.operand<T>(0), call.operand<T>(1), static_cast<T*>(call.result), (flags & 1) != 0, (flags & 2) != 0};
  }
};

// The operands are the terms, the layout and, optionally, the strength.
template <typename T>
struct SoftPool {
  using Job = PoolJob<T>;
  static Pooled<T> arrays(const Call& call, int32_t flags) {
    return {call.operand<T>(0), call.operand<T>(1), call.operand<T>(2), static_cast<T*>(call.result),
            (flags & 1) != 0,   (flags & 2) != 0,   (flags & 4) != 0};
  }
};

template <typename Kernel>
ffi::Future launch_kernel(ffi::ThreadPool& pool, const Call& call, int32_t option) {
  return launch<typename Kernel::Job>(pool, *instruction_set().second, Kernel::arrays(call, option), call.rows,
                                      call.length);
}

template <template <typename> class Kernel>
ffi::Future from_xla(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::Result<ffi::AnyBuffer> result,
                     int32_t option) {
  const int64_t length = result->dimensions().back(), entries = result->element_count();
  Call call{{}, result->untyped_data(), entries / length, length};
  for (size_t i = 0; i < operands.size(); ++i) call.operands[i] = operands.get<ffi::AnyBuffer>(i)->untyped_data();
  prefer_huge_pages(result->untyped_data(), result->size_bytes());
  return result->element_type() == ffi::F32 ? launch_kernel<Kernel<float>>(pool, call, option)
                                            : launch_kernel<Kernel<double>>(pool, call, option);
}

template <typename Kernel>
bool run_kernel(int64_t threads, const Call& call, int32_t option) {
  return run_here<typename Kernel::Job>(threads, *instruction_set().second, Kernel::arrays(call, option), call.rows,
                                        call.length);
}

// `words` is what `native.run` packs: the four operands, the result, rows, length, bytes an entry, option, threads.
template <template <typename> class Kernel>
bool from_numpy(const void* packed) {
  int64_t words[10];
  std::memcpy(words, packed, sizeof words);
  const auto address = [&](int index) { return reinterpret_cast<void*>(static_cast<uintptr_t>(words[index])); };
  const Call call{{address(0), address(1), address(2), address(3)}, address(4), words[5], words[6]};
  const auto typed = words[7] == sizeof(float) ? run_kernel<Kernel<float>> : run_kernel<Kernel<double>>;
  return typed(words[9], call, static_cast<int32_t>(words[8]));
}

auto binding() {
  return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().Ret<ffi::AnyBuffer>().Attr<int32_t>("option");
}

}  // namespace
}  // namespace ordjax

#define ORDJAX_KERNEL(name, Kernel)                                                         \
  XLA_FFI_DEFINE_HANDLER(k##Kernel, ordjax::from_xla<ordjax::Kernel>, ordjax::binding());   \
  ORDJAX_EXPORT XLA_FFI_Error* name(XLA_FFI_CallFrame* frame) { return k##Kernel(frame); } \
  ORDJAX_EXPORT bool name##_on_host(const void* words) { return ordjax::from_numpy<ordjax::Kernel>(words); }

ORDJAX_KERNEL(ordjax_isotonic, Isotonic)
ORDJAX_KERNEL(ordjax_block_mean, BlockMean)
ORDJAX_KERNEL(ordjax_sums, CumulativeSums)
ORDJAX_KERNEL(ordjax_starshaped, Starshaped)
ORDJAX_KERNEL(ordjax_grid, Grid)
ORDJAX_KERNEL(ordjax_soft_layout, SoftLayout)
ORDJAX_KERNEL(ordjax_soft_pool, SoftPool)
ORDJAX_EXPORT const char* ordjax_instruction_set() { return ordjax::instruction_set().first; }
