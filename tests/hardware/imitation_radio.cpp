// A SoapySDR driver that hears one source on a half-wavelength line, and imitates real drivers'
// habits as its device arguments say:
//   channels, native, mtu, key, bearing   what the device is
//   time=good|none|zero|random|double|fragment   its timestamps; meta=meta mends "double"
//   start=any|timed|untimed|late          how it takes a timed start
//   loss=N, loss_at=N, report=1           lose N samples there, with or without an overflow
//   ragged=1                              short reads and timeouts
//   plug=PATH                             it is there only while that file is
//   log=PATH                              every setting is noted there
//   epoch=PATH                            the monotonic time of sample 0 is written there
#include <SoapySDR/Device.hpp>
#include <SoapySDR/Errors.hpp>
#include <SoapySDR/Formats.hpp>
#include <SoapySDR/Registry.hpp>
#include <SoapySDR/Time.hpp>

#include <algorithm>
#include <chrono>
#include <complex>
#include <cstring>
#include <fstream>
#include <random>
#include <thread>

using SoapySDR::Kwargs;
using Clock = std::chrono::steady_clock;
using Text = const std::string &;

static bool plugged(const Kwargs &args) {
  return !args.count("plug") || std::ifstream(args.at("plug")).good();
}

class Imitation : public SoapySDR::Device {
  static constexpr long long PERIOD = 262147, FIFO = 1 << 21;
  Kwargs args;
  double rate = 1e6, frequency = 100e6;
  std::vector<std::vector<char>> rings;
  size_t pairBytes = 0;
  long long position = 0, reads = 0, fragmentTime = 0;
  bool lateOnce = false, late = false, lost = false;
  Clock::time_point born = Clock::now(), began;
  std::mt19937_64 random{1};

  std::string text(Text key, Text otherwise) const { return args.count(key) ? args.at(key) : otherwise; }
  long long number(Text key, long long otherwise) const { return std::stoll(text(key, std::to_string(otherwise))); }
  template <typename T> void note(Text what, const T &value) const {
    if (args.count("log")) std::ofstream(args.at("log"), std::ios::app) << what << "=" << value << "\n";
  }
  template <typename T> static void append(std::vector<char> &ring, std::complex<double> value) {
    const T pair[2] = {T(std::round(value.real())), T(std::round(value.imag()))};
    ring.insert(ring.end(), (const char *)pair, (const char *)pair + sizeof pair);
  }

public:
  explicit Imitation(const Kwargs &given) : args(given) {}
  std::string getDriverKey() const override { return text("key", "imitation"); }
  size_t getNumChannels(int direction) const override { return direction == SOAPY_SDR_RX ? number("channels", 4) : 0; }
  std::vector<std::string> getStreamFormats(int, size_t) const override { return {"CS8", "CS16", "CF32"}; }
  std::string getNativeStreamFormat(int, size_t, double &) const override { return text("native", "CS16"); }
  size_t getStreamMTU(SoapySDR::Stream *) const override { return number("mtu", 4096); }

  void setSampleRate(int, size_t, double wanted) override { rate = std::round(wanted / 1e4) * 1e4; }
  double getSampleRate(int, size_t) const override { return rate; }
  void setFrequency(int, size_t, double wanted, const Kwargs &) override { note("frequency", frequency = wanted); }
  double getFrequency(int, size_t) const override { return frequency; }
  bool hasGainMode(int, size_t) const override { return true; }
  void setGainMode(int, size_t, bool automatic) override { note("agc", automatic); }
  void setGain(int, size_t, double gain) override { note("gain", gain); }
  void setAntenna(int, size_t, Text name) override { note("antenna", name); }
  void setBandwidth(int, size_t, double width) override { note("bandwidth", width); }
  void setClockSource(Text name) override { note("clock", name); }
  void setTimeSource(Text name) override { note("time", name); }
  void setCommandTime(long long time, Text) override { note("timed_command", time != 0); }
  bool hasHardwareTime(Text) const override { return text("time", "good") != "none"; }
  long long getHardwareTime(Text) const override { return std::chrono::nanoseconds(Clock::now() - born).count(); }

  SoapySDR::Stream *setupStream(int, Text format, const std::vector<size_t> &channels, const Kwargs &more) override {
    note("format", format);
    for (const auto &[key, value] : more) note(key, value);
    if (more.count("meta")) args["time"] = "good";
    const bool aligned = getDriverKey() != "FT601" || more.count("alignPhase");
    const double step = -M_PI * std::sin(number("bearing", 25) * M_PI / 180) + (aligned ? 0 : 1);
    pairBytes = SoapySDR::formatToSize(format);
    rings.assign(channels.size(), {});
    std::normal_distribution<double> normal(0, 15);
    for (long long n = 0; n < PERIOD; n++) {
      const std::complex<double> source(normal(random), normal(random));
      for (size_t k = 0; k < channels.size(); k++) {
        const auto value = source * std::polar(1.0, step * channels[k]) + std::complex(normal(random), normal(random));
        (format == "CS8" ? append<int8_t> : format == "CS16" ? append<int16_t> : append<float>)(rings[k], value);
      }
    }
    return reinterpret_cast<SoapySDR::Stream *>(this);
  }
  void closeStream(SoapySDR::Stream *) override {}
  int deactivateStream(SoapySDR::Stream *, int, long long) override { return 0; }

  int activateStream(SoapySDR::Stream *, int flags, long long time, size_t) override {
    const bool timed = flags & SOAPY_SDR_HAS_TIME;
    const auto habit = text("start", "any");
    if (timed && habit == "untimed") return SOAPY_SDR_NOT_SUPPORTED;
    if (!timed && (habit == "timed" || habit == "late")) return SOAPY_SDR_STREAM_ERROR;
    late = habit == "late" && !lateOnce;
    lateOnce = true;
    note("timed_start", timed);
    began = timed ? born + std::chrono::nanoseconds(time) : Clock::now();
    if (args.count("epoch"))
      std::ofstream(args.at("epoch")) << std::chrono::nanoseconds(began.time_since_epoch()).count();
    return 0;
  }

  int readStream(SoapySDR::Stream *, void *const *buffers, size_t wanted, int &flags, long long &time, long timeoutUs) override {
    if (late || !plugged(args)) return SOAPY_SDR_STREAM_ERROR;
    const bool ragged = number("ragged", 0);
    if (ragged && random() % 20 == 0) return SOAPY_SDR_TIMEOUT;
    const long long lossAt = lost ? -1 : number("loss_at", -1);
    if (position == lossAt) {
      lost = true;
      position += number("loss", 0);
      if (number("report", 0)) return SOAPY_SDR_OVERFLOW;
    }
    long long count = std::min<long long>({(long long)wanted, number("mtu", 4096), PERIOD - position % PERIOD});
    if (ragged) count = 1 + random() % count;
    if (lossAt > position) count = std::min(count, lossAt - position);
    const auto due = began + std::chrono::nanoseconds(SoapySDR::ticksToTimeNs(position + count, rate));
    const auto limit = Clock::now() + std::chrono::microseconds(timeoutUs);
    if (due > Clock::now()) std::this_thread::sleep_until(std::min(due, limit));
    if (due > limit) return SOAPY_SDR_TIMEOUT;
    if (const long long behind = std::chrono::duration<double>(Clock::now() - due).count() * rate; behind > FIFO) {
      position += behind;
      return SOAPY_SDR_OVERFLOW;
    }
    for (size_t k = 0; k < rings.size(); k++)
      std::memcpy(buffers[k], &rings[k][position % PERIOD * pairBytes], count * pairBytes);

    const auto habit = text("time", "good");
    flags = habit == "none" ? 0 : SOAPY_SDR_HAS_TIME;
    time = 1700000000000000000 + SoapySDR::ticksToTimeNs(habit == "double" ? 2 * position : position, rate);
    if (habit == "zero") time = 0;
    if (habit == "random" || habit == "none") time = random() >> 1;
    if (habit == "fragment") {
      if (reads % 3) time = fragmentTime;
      fragmentTime = time;
      if (++reads % 3) flags |= SOAPY_SDR_MORE_FRAGMENTS;
    }
    position += count;
    return count;
  }
};

static SoapySDR::KwargsList find(const Kwargs &args) {
  if (!plugged(args)) return {};
  Kwargs found = args;
  found["label"] = "Imitation array";
  return {found};
}

static SoapySDR::Device *make(const Kwargs &args) {
  if (!plugged(args)) throw std::runtime_error("no such device");
  return new Imitation(args);
}

static SoapySDR::Registry registration("imitation", find, make, SOAPY_SDR_ABI_VERSION);
