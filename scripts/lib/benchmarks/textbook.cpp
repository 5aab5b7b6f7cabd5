// The yardstick: the simulator that a careful engineer would write in an afternoon.
// std::mt19937_64, binary search on the cumulative rates, O(1) updates, exact per-object occupancy,
// and no exponential variates. A tick is a request, an arrival or a service attempt.
//
//   textbook cache|lru|fifo|queues N WARMUP_TICKS TICKS REPLICAS SEED OUTPUT [SERVICE_RATES]
//
// The cache has Zipf 0.5 rates and two lists of floor(0.3 N). The queues take the shorter of two, with
// arrival rate 1 and service rates spaced evenly from 1 to 1.4, or read from a file of doubles.
// OUTPUT receives the probabilities as doubles
// (replica, object, state); the seconds spent on the measured ticks go to standard output.
#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <list>
#include <numeric>
#include <random>
#include <string>
#include <vector>

using Random = std::mt19937_64;

static std::vector<double> given_rates;

static double uniform(Random& random) { return (random() >> 11) * 0x1.0p-53; }
static int below(Random& random, int bound) { return std::uniform_int_distribution<int>(0, bound - 1)(random); }

static int search(const std::vector<double>& cumulative, double target) {
    return std::upper_bound(cumulative.begin(), cumulative.end() - 1, target) - cumulative.begin();
}

// Each object's state, and the ticks that it has spent in each. States past the last share its counter.
struct Occupancy {
    int states;
    std::vector<int> state;
    std::vector<int64_t> since, spent;

    Occupancy(int n, int states) : states(states), state(n), since(n), spent(size_t(n) * states) {}

    void move(int k, int to, int64_t tick) {
        spent[size_t(k) * states + std::min(state[k], states - 1)] += tick - since[k];
        since[k] = tick;
        state[k] = to;
    }
};

struct Cache : Occupancy {
    std::vector<double> cumulative;
    std::vector<int> lists[2];
    std::vector<int> position;

    explicit Cache(int n) : Occupancy(n, 3), cumulative(n), position(n) {
        for (int k = 0; k < n; k++) cumulative[k] = 1 / std::sqrt(k + 1.0);
        std::partial_sum(cumulative.begin(), cumulative.end(), cumulative.begin());
        int size = 3 * n / 10;
        for (int i = 0; i < 2 * size; i++) {
            int k = n - 2 * size + i;
            state[k] = 1 + i / size;
            position[k] = i % size;
            lists[i / size].push_back(k);
        }
    }

    void step(Random& random, int64_t tick) {
        int k = search(cumulative, uniform(random) * cumulative.back()), from = state[k];
        if (from == 2) return;
        int slot = below(random, lists[from].size()), other = lists[from][slot];
        lists[from][slot] = k;
        if (from > 0) lists[from - 1][position[k]] = other;
        position[other] = position[k];
        position[k] = slot;
        move(k, from + 1, tick);
        move(other, from, tick);
    }
};

// LRU and FIFO, on std::list. Nodes are spliced, so that nothing is allocated.
template <bool lru>
struct OrderedCache : Occupancy {
    std::vector<double> cumulative;
    std::list<int> lists[3];
    std::vector<std::list<int>::iterator> node;

    explicit OrderedCache(int n) : Occupancy(n, 3), cumulative(n), node(n) {
        for (int k = 0; k < n; k++) cumulative[k] = 1 / std::sqrt(k + 1.0);
        std::partial_sum(cumulative.begin(), cumulative.end(), cumulative.begin());
        int size = 3 * n / 10;
        for (int k = 0; k < n; k++) {
            state[k] = (k >= n - 2 * size) + (k >= n - size);
            node[k] = lists[state[k]].insert(lists[state[k]].end(), k);
        }
    }

    void step(Random& random, int64_t tick) {
        int k = search(cumulative, uniform(random) * cumulative.back()), from = state[k];
        if (from == 2) {
            if (lru) lists[2].splice(lists[2].begin(), lists[2], node[k]);
            return;
        }
        auto &below = lists[from], &above = lists[from + 1];
        int other = above.back();
        below.splice(lru ? below.begin() : node[k], above, node[other]);
        above.splice(above.begin(), below, node[k]);
        move(k, from + 1, tick);
        move(other, from, tick);
    }
};

struct Queues : Occupancy {
    std::vector<double> cumulative;

    explicit Queues(int n) : Occupancy(n, given_rates.empty() ? 16 : 40), cumulative(n) {
        for (int k = 0; k < n; k++) cumulative[k] = given_rates.empty() ? 1 + 0.4 * k / (n - 1) : given_rates[k];
        std::partial_sum(cumulative.begin(), cumulative.end(), cumulative.begin());
    }

    void step(Random& random, int64_t tick) {
        int n = state.size();
        double target = uniform(random) * (n + cumulative.back());
        if (target < n) {
            int first = below(random, n), second = below(random, n);
            int k = state[second] < state[first] ? second : first;
            move(k, state[k] + 1, tick);
        } else if (int k = search(cumulative, target - n); state[k] > 0) {
            move(k, state[k] - 1, tick);
        }
    }
};

template <class Model>
static double replica(int n, int64_t warmup, int64_t ticks, Random& random, FILE* output) {
    Model model(n);
    for (int64_t tick = 0; tick < warmup; tick++) model.step(random, 0);
    auto began = std::chrono::steady_clock::now();
    for (int64_t tick = 0; tick < ticks; tick++) model.step(random, tick);
    for (int k = 0; k < n; k++) model.move(k, model.state[k], ticks);
    std::chrono::duration<double> took = std::chrono::steady_clock::now() - began;
    for (int64_t spent : model.spent) {
        double probability = double(spent) / ticks;
        fwrite(&probability, sizeof probability, 1, output);
    }
    return took.count();
}

int main(int count, char** words) {
    FILE* output = count >= 8 ? fopen(words[7], "wb") : nullptr;
    if (!output) return fputs("usage: textbook cache|lru|fifo|queues N WARMUP_TICKS TICKS REPLICAS SEED OUTPUT [SERVICE_RATES]\n", stderr), 2;
    if (count > 8) {
        given_rates.resize(std::stoi(words[2]));
        FILE* input = fopen(words[8], "rb");
        if (!input || fread(given_rates.data(), sizeof(double), given_rates.size(), input) < given_rates.size()) return 2;
    }
    std::string kind = words[1];
    auto run = kind == "cache" ? replica<Cache>
             : kind == "lru"   ? replica<OrderedCache<true>>
             : kind == "fifo"  ? replica<OrderedCache<false>>
                               : replica<Queues>;
    Random random(std::stoull(words[6]));
    double seconds = 0;
    for (int i = 0; i < std::stoi(words[5]); i++)
        seconds += run(std::stoi(words[2]), std::stoll(words[3]), std::stoll(words[4]), random, output);
    printf("%.6f\n", seconds);
    return fclose(output);
}
