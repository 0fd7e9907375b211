// A SoapySDR driver that hears one source on a half-wavelength line, and imitates real drivers'
// habits as its device arguments say:
//   channels, native, mtu, key, bearing   what the device is
//   time=good|none|zero|random|double|fragment   its timestamps
//   key=bladeRF                           two channels have no timestamps, and wrong ones with meta=meta
//   key=FT601                             a Lime: its clock throws until a rate is set
//   key=SDRplay                           one channel for each stream
//   addr1=…                               a second board, adrift without a common clock and time
//   home=1                                it throws with no HOME
//   jump=1                                its phases jump at every open and retune
//   above=N                               the bearing that it hears above 500 MHz
//   pilot=PATH                            while that file is there, it hears a splitter
//   start=any|timed|untimed|late          how it takes a timed start
//   lead=N                                a timed start under N ms ahead comes too late
//   loss=N, loss_at=N, report=1           lose N samples there, with or without an overflow
//   ragged=1                              short reads and timeouts
//   plug=PATH                             it is there only while that file is
//   opens=PATH                            a line is added there at each open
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
  double rate = 1e6, frequency = 100e6, lastStep = 0;
  bool rateIsSet = false, timeIsCommon = false, meta = false;
  std::mt19937_64 chance{std::random_device{}()};
  std::vector<double> phases;
  std::vector<std::vector<char>> rings, splitterRings;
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
  explicit Imitation(const Kwargs &given) : args(given) {
    if (args.count("home") && !std::getenv("HOME")) throw std::runtime_error("get_xdg_data_home(): Unable to find $HOME");
    if (args.count("opens")) std::ofstream(args.at("opens"), std::ios::app) << "open\n";
    jump();
  }
  void jump() {
    phases.assign(64, 0);
    if (args.count("jump"))
      for (auto &phase : phases) phase = std::uniform_real_distribution<double>(0, 2 * M_PI)(chance);
  }
  std::string getDriverKey() const override { return text("key", "imitation"); }
  size_t getNumChannels(int direction) const override { return direction == SOAPY_SDR_RX ? number("channels", 4) : 0; }
  std::vector<std::string> getStreamFormats(int, size_t) const override { return {"CS8", "CS16", "CF32"}; }
  std::string getNativeStreamFormat(int, size_t, double &) const override { return text("native", "CS16"); }
  size_t getStreamMTU(SoapySDR::Stream *) const override { return number("mtu", 4096); }

  void setSampleRate(int, size_t, double wanted) override { rate = std::round(wanted / 1e4) * 1e4, rateIsSet = true; }
  double getSampleRate(int, size_t) const override { return rate; }
  void setFrequency(int, size_t, double wanted, const Kwargs &) override {
    if (wanted > 6e9) throw std::runtime_error("frequency out of range");
    note("frequency", frequency = wanted);
    jump();
  }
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
  long long getHardwareTime(Text) const override {
    if (getDriverKey() == "FT601" && !rateIsSet) throw std::runtime_error("getHardwareTime() sample rate unset");
    return std::chrono::nanoseconds(Clock::now() - born).count();
  }
  void setHardwareTime(long long, Text what) override { timeIsCommon = what == "UNKNOWN_PPS"; }

  SoapySDR::Stream *setupStream(int, Text format, const std::vector<size_t> &channels, const Kwargs &more) override {
    note("format", format);
    for (const auto &[key, value] : more) note(key, value);
    meta = more.count("meta");
    if (getDriverKey() == "SDRplay" && channels.size() > 1) throw std::runtime_error("setupStream invalid channel selection");
    const bool shared = timeIsCommon && args.count("clock_source") && args.count("time_source");
    const bool aligned = getDriverKey() != "FT601" || more.count("alignPhase");
    const long long bearing = frequency > 500e6 && args.count("above") ? number("above", 0) : number("bearing", 25);
    const double step = -M_PI * std::sin(bearing * M_PI / 180) + (aligned ? 0 : 1);
    if (!rings.empty() && step == lastStep && !args.count("jump")) return reinterpret_cast<SoapySDR::Stream *>(this);
    lastStep = step;
    pairBytes = SoapySDR::formatToSize(format);
    rings.assign(channels.size(), {});
    splitterRings.assign(args.count("pilot") ? channels.size() : 0, {});
    const auto add = format == "CS8" ? append<int8_t> : format == "CS16" ? append<int16_t> : append<float>;
    std::normal_distribution<double> normal(0, 15);
    for (long long n = 0; n < PERIOD; n++) {
      const std::complex<double> source(normal(random), normal(random)), adrift(normal(random), normal(random));
      for (size_t k = 0; k < channels.size(); k++) {
        const auto heard = (args.count("addr1") && k > 1 && !shared ? adrift : source) * std::polar(1.0, phases[k]);
        const std::complex noise(normal(random), normal(random));
        add(rings[k], heard * std::polar(1.0, step * channels[k]) + noise);
        if (!splitterRings.empty()) add(splitterRings[k], heard + noise);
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
    late = (habit == "late" && !lateOnce) || (timed && time - getHardwareTime("") < 1000000 * number("lead", 0));
    lateOnce = true;
    position = 0;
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
    const auto &heard = !splitterRings.empty() && std::ifstream(args.at("pilot")).good() ? splitterRings : rings;
    for (size_t k = 0; k < rings.size(); k++)
      std::memcpy(buffers[k], &heard[k][position % PERIOD * pairBytes], count * pairBytes);

    const auto habit = getDriverKey() != "bladeRF" ? text("time", "good") : meta ? "stretched" : "none";
    if (habit == "stretched" && ++reads % 2 == 0) return SOAPY_SDR_OVERFLOW;  // 255 ticks for 254 samples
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
