// The yardstick for servers with cores: what a careful user would write for the service tier of the examples.
// std::mt19937_64, 53-bit uniforms, -log(1 - u) for each exponential, and a logarithmic histogram of the stays.
//
//   tier fcfs END     each server keeps the time at which each core is free, and a heap of its departures
//   tier ps END       each server keeps its jobs' remaining work
//
// A server is brought up to date only when a job samples it. The program prints its seconds, its jobs, the 99th
// percentile of the stays and their mean.
#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdint>
#include <cstdio>
#include <queue>
#include <random>
#include <string>
#include <vector>

constexpr int SERVERS = 60, BINS_AN_E_FOLD = 100, BINS = 1500;
constexpr double RATE = 22000, TIMEOUT = 2, SHORTEST = 1e-5;

static std::mt19937_64 generator(1);
static double uniform() { return (generator() >> 11) * 0x1.0p-53; }
static double exponential(double mean) { return -std::log(1 - uniform()) * mean; }

static int64_t histogram[2][BINS], jobs;
static double total_stay;

static void record(int type, double stay) {
    histogram[type][int(BINS_AN_E_FOLD * std::log(std::max(stay / SHORTEST, 1.0)))]++;
    total_stay += stay, jobs++;
}

struct InTurn {
    std::vector<double> free_at;
    std::priority_queue<double, std::vector<double>, std::greater<double>> departures;
    explicit InTurn(int cores) : free_at(cores) {}

    size_t length(double now) {
        while (!departures.empty() && departures.top() <= now) departures.pop();
        return departures.size();
    }

    void admit(double now, double size, int type) {
        double& core = *std::min_element(free_at.begin(), free_at.end());
        double departure = std::min(std::max(core, now) + size, now + TIMEOUT);
        core = std::max(core, departure);
        departures.push(departure);
        record(type, departure - now);
    }
};

struct Sharing {
    struct Job {
        double work, arrival;
        int type;
    };
    std::vector<Job> present;  // oldest first
    double cores, since = 0;
    explicit Sharing(int cores) : cores(cores) {}

    size_t length(double now) {
        while (!present.empty()) {
            double speed = std::min(cores / present.size(), 1.0), deadline = present[0].arrival + TIMEOUT;
            auto next = std::min_element(present.begin(), present.end(), [](Job& a, Job& b) { return a.work < b.work; });
            double due = since + next->work / speed, until = std::min({due, deadline, now});
            for (Job& job : present) job.work -= (until - since) * speed;
            since = until;
            if (until == now) break;
            if (deadline < due) next = present.begin();
            record(next->type, until - next->arrival);
            present.erase(next);
        }
        since = now;
        return present.size();
    }

    void admit(double now, double size, int type) { present.push_back({size, now, type}); }
};

template <class Server>
static void run(double end) {
    std::vector<Server> servers;
    for (int k = 0; k < SERVERS; k++) servers.emplace_back(k < SERVERS / 2 ? 8 : 16);
    auto began = std::chrono::steady_clock::now();
    for (double now = 0; (now += exponential(1 / RATE)) < end;) {
        Server &first = servers[int(uniform() * SERVERS)], &second = servers[int(uniform() * SERVERS)];
        int type = uniform() < 0.02;
        (second.length(now) < first.length(now) ? second : first).admit(now, exponential(type ? 0.4 : 0.02), type);
    }
    std::chrono::duration<double> took = std::chrono::steady_clock::now() - began;
    int bin = 0;
    for (double left = 0.99 * jobs; (left -= histogram[0][bin] + histogram[1][bin]) > 0;) bin++;
    printf("%.6f %ld %.9g %.9g\n", took.count(), long(jobs), SHORTEST * std::exp((bin + 0.5) / BINS_AN_E_FOLD), total_stay / jobs);
}

int main(int count, char** words) {
    std::string discipline = count == 3 ? words[1] : "";
    if (discipline == "fcfs") run<InTurn>(std::stod(words[2]));
    else if (discipline == "ps") run<Sharing>(std::stod(words[2]));
    else return fputs("See the top of tier.cpp for its arguments.\n", stderr), 2;
}
