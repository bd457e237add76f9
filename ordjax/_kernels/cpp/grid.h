// Isotonic regression on a grid, by splitting at the mean (Qian and Eddy 1996; Spouge, Wan and Wilbur 2003).
// `_projections/partial/splitting.py` and `cut_grid` state the same steps for arrays.
//
// The cells of a block that are fitted above its mean are the upper set with the largest total gain,
// `weight * (y - mean)`. A block is a band between two staircases, so each level of the recursion is linear in the
// cells. The set comes from a greedy flow, and not from sums along rows, in which heavy cells would hide light ones.
#pragma once

#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "tasks.h"

namespace ordjax {

// Each problem is `length / columns` rows of `columns` cells. The bounds obey the order, and both may be null.
template <typename T>
struct Cells {
  const T *y, *weights, *lower, *upper;
  T* fitted;
  int64_t columns;
};

template <typename T>
class GridFit {
 public:
  void fit(const Cells<T>& cells, int64_t length) {
    cells_ = cells;
    has_surplus_.resize(length), balance_.resize(cells.columns);
    runs_.clear();
    for (int64_t begin = 0; begin < length; begin += cells.columns) runs_.push_back({begin, begin + cells.columns, 0});
    blocks_.push_back({0, -HUGE_VAL, HUGE_VAL, true});
    while (!blocks_.empty()) {
      const Block block = blocks_.back();
      blocks_.pop_back();
      split_or_finish(block);
    }
  }

 private:
  // Gains are lowered and raised by this share, in turn, so that rounding decides no split.
  static constexpr double kMargin = 4 * std::numeric_limits<double>::epsilon();

  // The cells `[begin, end)` of one row. Those from `cut` on are in the upper set.
  struct Run {
    int64_t begin, end, cut;
  };
  // Its runs are the last of `runs_`, from `first` on. Earlier splits keep its level between `floor` and `ceiling`.
  struct Block {
    size_t first;
    double floor, ceiling;
    bool looks_up;
  };
  // A weighted mean, and what rounding it lost.
  struct Level {
    double value, remainder;
  };

  template <typename Visit>
  void each_cell(const Block& block, Visit visit) const {
    for (size_t r = block.first; r < runs_.size(); ++r) {
      for (int64_t i = runs_[r].begin; i < runs_[r].end; ++i) visit(i);
    }
  }

  Level level_of(const Block& block) const {
    const T *y = cells_.y, *weights = cells_.weights;
    double total = 0, sum = 0, excess = 0;
    each_cell(block, [&](int64_t i) { total += weights[i], sum += double{weights[i]} * y[i]; });
    if (!(total > 0)) total = 1;
    const double rough = sum / total;
    each_cell(block, [&](int64_t i) { excess += weights[i] * (y[i] - rough); });
    const double correction = excess / total, mean = rough + correction;
    if (cells_.lower) {
      double lower = -HUGE_VAL, upper = HUGE_VAL;
      for (size_t r = block.first; r < runs_.size(); ++r) {
        lower = std::max<double>(lower, cells_.lower[runs_[r].end - 1]);
        upper = std::min<double>(upper, cells_.upper[runs_[r].begin]);
      }
      // If these two cross, any level between them splits the block.
      const double bounded = std::min(std::max(mean, std::min(lower, upper)), std::max(lower, upper));
      if (bounded != mean) return {bounded, 0};
    }
    return {mean, (rough - mean) + correction};
  }

  // The cells of a run that their bounds leave free to be on either side of `level`.
  Run undecided(const Run& run, double level, bool looks_up) const {
    if (!cells_.lower) return run;
    const auto is_lowered = [&](T upper) { return looks_up ? upper <= level : upper < level; };
    const auto is_not_raised = [&](T lower) { return looks_up ? lower <= level : lower < level; };
    const T *lower = cells_.lower, *upper = cells_.upper;
    const int64_t begin = std::partition_point(upper + run.begin, upper + run.end, is_lowered) - upper;
    return {begin, std::partition_point(lower + begin, lower + run.end, is_not_raised) - lower, 0};
  }

  // Sets each run's `cut`, and says whether both sides have cells.
  bool cut(const Block& block, Level level, bool looks_up) {
    const int64_t columns = cells_.columns;
    const double margin = looks_up ? -kMargin : kMargin;
    // A surplus flows to the cell below, and a deficit to the one on the left.
    for (size_t r = block.first; r < runs_.size(); ++r) {
      const Run run = runs_[r], free = undecided(run, level.value, looks_up);
      const int64_t row = run.begin - run.begin % columns;
      const int64_t first_joined = r > block.first && runs_[r - 1].end > row - columns ? runs_[r - 1].begin + columns : run.end;
      double deficit = 0;
      for (int64_t i = run.end - 1; i >= run.begin; --i) {
        const double gain = i < free.begin || i >= free.end
                                ? 0
                                : cells_.weights[i] * ((cells_.y[i] - level.value) - level.remainder);
        const double surplus = i >= first_joined ? balance_[i - row] : 0;
        const double balance = (gain + margin * std::fabs(gain)) + (surplus + deficit);
        has_surplus_[i] = balance > 0, balance_[i - row] = std::max(balance, 0.0), deficit = std::min(balance, 0.0);
      }
    }
    // The set starts at a run's first surplus that has no cell of the lower set below it.
    bool has_low = false, has_high = false;
    int64_t start_below = 0;
    for (size_t r = runs_.size(); r-- > block.first;) {
      Run& run = runs_[r];
      int64_t start = std::max(run.begin, start_below - columns);
      while (start < run.end && !has_surplus_[start]) ++start;
      start_below = start = std::min(start, run.end);
      const Run free = undecided(run, level.value, looks_up);
      run.cut = std::max(std::min(start, free.end), free.begin);
      has_low |= run.cut > run.begin, has_high |= run.cut < run.end;
      if (r > block.first && runs_[r - 1].end <= run.begin - run.begin % columns - columns) start_below = 0;
    }
    return has_low && has_high;
  }

  void split_or_finish(const Block& block) {
    const Level level = level_of(block);
    const double value = std::min(std::max(level.value, block.floor), block.ceiling);
    const bool is_one_cell = block.first + 1 == runs_.size() && runs_.back().begin + 1 == runs_.back().end;
    bool looks_up = block.looks_up;
    if (is_one_cell || !(cut(block, level, looks_up) || cut(block, level, looks_up = !looks_up))) {
      each_cell(block, [&](int64_t i) { cells_.fitted[i] = static_cast<T>(value); });
      runs_.resize(block.first);
      return;
    }
    whole_.assign(runs_.begin() + block.first, runs_.end());
    runs_.resize(block.first);
    blocks_.push_back({runs_.size(), block.floor, value, !looks_up});
    for (const Run& run : whole_) {
      if (run.begin < run.cut) runs_.push_back({run.begin, run.cut, 0});
    }
    blocks_.push_back({runs_.size(), value, block.ceiling, !looks_up});
    for (const Run& run : whole_) {
      if (run.cut < run.end) runs_.push_back({run.cut, run.end, 0});
    }
  }

  Cells<T> cells_;
  std::vector<Run> runs_, whole_;
  std::vector<Block> blocks_;
  std::vector<double> balance_;  // By column, the surplus of the last row that the flow has passed.
  std::vector<char> has_surplus_;
};

template <typename T>
class GridJob {
 public:
  GridJob(const InstructionSet&, const Cells<T>& cells, int64_t rows, int64_t length)
      : cells_(cells), tasks_(rows, length) {}

  // A grid is never split among tasks.
  int64_t count() const { return tasks_.count / tasks_.pieces_per_row; }

  void run(int64_t task) {
    GridFit<T> grid;
    const auto [first, last] = tasks_.rows_of(task);
    for (int64_t begin = first * tasks_.length; begin < last * tasks_.length; begin += tasks_.length) {
      const auto own = [begin](auto* array) { return array ? array + begin : nullptr; };
      grid.fit({own(cells_.y), own(cells_.weights), own(cells_.lower), own(cells_.upper), own(cells_.fitted),
                cells_.columns},
               tasks_.length);
    }
  }

 private:
  Cells<T> cells_;
  Tasks tasks_;
};

}  // namespace ordjax
